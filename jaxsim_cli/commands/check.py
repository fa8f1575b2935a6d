from jaxsim_cli import terminal
from jaxsim_cli.terminal import ModelArgument, SetOption


def check(model: ModelArgument, settings: SetOption = None) -> None:
    """Check every number of a model, and write nothing."""
    import jaxsim
    from jaxsim.errors import join_names
    from jaxsim.model import open_model
    from jaxsim.runner.engines import list_engines

    checked = open_model(jaxsim.check(terminal.load_model(model, settings)))
    base = checked.declared["base"]
    timeline = base.timeline
    years = "1 year" if timeline.cycle_years == 1 else f"{timeline.cycle_years:.6g} years"
    ages = timeline.age[timeline.present]
    traits = {
        "Variables": [name for name, variable in base.numbers.items() if variable.is_shown],
        "Attributes": [attribute.name for attribute in base.attributes],
        "Risks": [risk_factor.name for risk_factor in base.risk_factors],
        "Conditions": list(base.conditions),
    }
    facts = {
        "States": join_names(base.states.names),
        "Strata": "; ".join(
            f"{name} ({join_names(stratum)})" for name, stratum in timeline.strata.items()
        ),
        "Time": f"{timeline.rows - 1} cycles of {years}, ages {ages.min():g} to {ages.max():g}",
        **{label: join_names(names) for label, names in traits.items() if names},
        "Outcomes": join_names(base.outcomes),
        "Uncertain": join_names(sorted(base.uncertain)),
        "Scenarios": join_names(checked.scenarios),
        "Engines": join_names(list_engines(checked.declared)),
    }
    terminal.say(checked.name)
    for label, fact in facts.items():
        terminal.say(f"  {label:<10} {fact or 'none'}")
    terminal.say("No errors" + (", but see the warnings above." if checked.warnings else "."))
