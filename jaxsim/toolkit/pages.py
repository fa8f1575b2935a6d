"""Reports and their figures. It loads Matplotlib."""

from jaxsim.report import canvas
from jaxsim.report.canvas import GREY, format_percent, format_tick
from jaxsim.report.page import Block, Bullets, Heading, Page, Plot, ReportSection, ReportTable
