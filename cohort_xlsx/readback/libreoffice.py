"""Recalculates workbooks from nothing in headless LibreOffice."""

import glob
import io
import os
import re
import shutil
import signal
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path

from jaxsim import ModelError

_USUAL_PLACES = (
    "/Applications/LibreOffice.app/Contents/MacOS/soffice",
    "~/Applications/LibreOffice.app/Contents/MacOS/soffice",
    "C:/Program Files*/LibreOffice*/program/soffice.exe",
    "/usr/lib*/libreoffice/program/soffice",
    "/opt/libreoffice*/program/soffice",
    "/snap/bin/libreoffice",
)
_MOST_SECONDS = 1800
_STORED_VALUE = re.compile(rb"(</f>|<f\b[^>]*/>)\s*<v>[^<]*</v>")
# Charts, highlights and print titles change no value, and LibreOffice is very slow to load them.
_DECORATION = re.compile(
    rb"<drawing [^>]*/>|<conditionalFormatting .*</conditionalFormatting>"
    rb'|<definedName [^>]*name="_xlnm.Print_Titles"[^>]*>[^<]*</definedName>',
    re.DOTALL,
)
# A new profile, so that a LibreOffice that is open is left alone. 0 is "always recalculate".
_SETTINGS = """<?xml version="1.0" encoding="UTF-8"?>
<oor:items xmlns:oor="http://openoffice.org/2001/registry">
<item oor:path="/org.openoffice.Office.Calc/Formula/Load">
<prop oor:name="OOXMLRecalcMode" oor:op="fuse"><value>0</value></prop></item>
</oor:items>
"""


def find_soffice() -> str | None:
    on_path = filter(None, map(shutil.which, ("soffice", "libreoffice")))
    elsewhere = (path for place in _USUAL_PLACES for path in glob.glob(os.path.expanduser(place)))
    return next(on_path, None) or next(elsewhere, None)


def recalculate(workbooks: Sequence[bytes], folder: Path) -> list[Path]:
    """Copies of the workbooks in an empty `folder`, in which no value is one that was stored."""
    if (soffice := find_soffice()) is None:
        raise ModelError(
            "recalculating needs LibreOffice Calc, and soffice is neither on PATH nor in its usual "
            "places. Install it from libreoffice.org, or as Debian's libreoffice-calc"
        )
    profile, results = folder.resolve() / "profile", folder / "recalculated"
    (profile / "user").mkdir(parents=True)
    (profile / "user" / "registrymodifications.xcu").write_text(_SETTINGS, encoding="utf-8")
    sources = [folder / f"{number}.xlsx" for number in range(len(workbooks))]
    for data, source in zip(workbooks, sources, strict=True):
        _write_without_values(data, source)
    options = ["--headless", "--norestore", "--convert-to", "xlsx", "--outdir", str(results)]
    said = _run(
        [soffice, f"-env:UserInstallation={profile.as_uri()}", *options, *map(str, sources)]
    )
    copies = [results / source.name for source in sources]
    if not all(copy.exists() for copy in copies):
        raise ModelError(
            f"LibreOffice could not recalculate it. Is Calc installed? It said: {said or 'nothing'}"
        )
    return copies


def _write_without_values(data: bytes, path: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            part = source.read(name)
            if "worksheets/" in name or name.endswith("workbook.xml"):
                part = _DECORATION.sub(b"", _STORED_VALUE.sub(rb"\1", part))
            copy.writestr(name, part)


def _run(command: list[str]) -> str:
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True
    ) as process:
        try:
            return " ".join(
                process.communicate(timeout=_MOST_SECONDS)[0].decode(errors="replace").split()
            )
        except subprocess.TimeoutExpired:
            raise ModelError(
                f"LibreOffice did not finish in {_MOST_SECONDS // 60} minutes"
            ) from None
        finally:
            if process.poll() is None and sys.platform != "win32":
                # soffice is a script that starts the program.
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
