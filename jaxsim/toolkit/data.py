"""The table reader, and the writer of whole folders."""

from jaxsim.data.cells import read_band, read_number, read_text
from jaxsim.data.files import decode, read_bytes
from jaxsim.data.reader import DataSheet, normalise_header, read_table
from jaxsim.data.table import Table
from jaxsim.writing import output
