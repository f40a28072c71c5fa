"""Tenants' folders and the wheels that they need, made on the spot."""

import io
import os
import textwrap
import zipfile

import pytest

from controller.errors import InputError
from controller.inputs.programs import read_program

ARM = "cp311-cp311-manylinux2014_armv7l"
LOCAL = "--no-index\n--find-links wheels\n"


def write_folder(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        data = content if isinstance(content, bytes) else textwrap.dedent(content).encode()
        (folder / name).write_bytes(data)
    return folder


def write_wheel(folder, name, version="1.0", needs=(), tag="py3-none-any", files=(), python=">=3"):
    info = f"{name}-{version}.dist-info"
    fields = [f"Name: {name}", f"Version: {version}", f"Requires-Python: {python}"]
    fields += [f"Requires-Dist: {need}" for need in needs]
    contents = {
        f"{name}/__init__.py": f"TAG = {tag!r}\n",
        f"{info}/METADATA": "\n".join(["Metadata-Version: 2.1", *fields, "Provides-Extra: more\n"]),
        f"{info}/WHEEL": f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n",
        f"{info}/RECORD": "",
    } | dict(files)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}-{version}-{tag}.whl"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in contents.items():
            archive.writestr(member, content)
    return path


def forget_pip_settings(monkeypatch):
    for name in list(os.environ):
        if name.startswith("PIP_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)


def packed(folder, under):
    """The files under `app` or `packages`."""
    with zipfile.ZipFile(io.BytesIO(read_program(folder))) as archive:
        return {
            name.removeprefix(f"{under}/"): archive.read(name)
            for name in archive.namelist()
            if name.startswith(f"{under}/") and not name.endswith("/")
        }


def refusal(folder):
    with pytest.raises(InputError) as caught:
        read_program(folder)
    return str(caught.value)
