import tomllib

from jaxsim_cli import terminal


def examples() -> None:
    """List the bundled models."""
    from jaxsim import examples as bundled

    titles = {
        n: tomllib.loads(bundled.get_path(n).read_text("utf-8"))["name"]
        for n in bundled.list_names()
    }
    terminal.show_table(["Name", "Model"], titles.items(), left=2)
    terminal.say("\nRun one with 'jaxsim run NAME'. Copy one with 'jaxsim new FOLDER --from NAME'.")
