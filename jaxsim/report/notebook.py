"""A result at a glance, for a notebook."""

from jaxsim.report import reading, tables, words
from jaxsim.report.page import Block, Bullets, Heading, ReportTable, render_fragment
from jaxsim.tables import ResultTables


def render_overview(result: ResultTables) -> str:
    blocks: list[Block] = [Heading(result.model.name), reading.describe_method(result)]
    blocks.append(
        Bullets([*words.describe_findings(result), *(f"Warning: {w}" for w in result.warnings)])
    )
    if result.settings.can_decide:
        blocks.append(
            ReportTable(tables.tabulate_comparison(result), "Discounted, per person", left=3)
        )
    blocks.append(ReportTable(tables.tabulate_outcomes(result), "Outcomes per person", left=2))
    return render_fragment(
        [*blocks, f"Tables: {', '.join(result.list_tables())}. Also figures() and save()."]
    )
