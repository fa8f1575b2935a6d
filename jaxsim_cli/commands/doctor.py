import os
import platform
import shutil

from jaxsim import __version__
from jaxsim_cli import cache, terminal


def doctor() -> None:
    """Say which device is in use, and why."""
    from importlib import metadata

    from jaxsim.parallel import cores, devices

    try:
        device, reason = devices.name_devices(), _describe_reason(devices.is_on_cpu())
    except (RuntimeError, AssertionError) as error:
        device, reason = "none", f"JAX cannot start with JAX_PLATFORMS as it is set. {error}"
    facts = {
        "Version": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "JAX": metadata.version("jax"),
        "Device": device,
        "Why": reason,
        "Cores": str(cores.count_cores()),
        "Cache": os.environ.get(cache.FOLDER) or "none, so every run compiles",
    }
    for label, fact in facts.items():
        terminal.say(f"{label:<8} {fact}")


def _describe_reason(on_cpu: bool) -> str:
    from importlib import metadata

    if chosen := os.environ.get("JAX_PLATFORMS"):
        return f"JAX_PLATFORMS is set to '{chosen}'."
    if not on_cpu:
        return "JAX found it, and prefers it to the CPU. JAX_PLATFORMS=cpu chooses the CPU."
    if not shutil.which("nvidia-smi"):
        return "No NVIDIA driver was found (nvidia-smi is not on the PATH)."
    if not any("cuda" in plugin.name for plugin in metadata.entry_points(group="jax_plugins")):
        return "There is an NVIDIA driver, but JAX has no CUDA plugin. Install the extra 'cuda'."
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides every GPU."
    return "JAX's CUDA plugin found no GPU that it can use. Is the driver too old for it?"
