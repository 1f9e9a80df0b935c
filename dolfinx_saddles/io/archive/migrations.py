"""Manifests of older formats, rewritten as the newest. Their arrays stay as they are."""

from typing import Any


def upgrade(manifest: dict[str, Any], version: int) -> None:
    """Rewrite a manifest in place."""
    if version < 2:
        _from_format_1(manifest["thing"])
        for problem in manifest["problems"]:
            problem["fingerprint"] |= {"dirichlet_components": [], "surface": [], "constraints": []}
            problem["settings"]["constraints"] = []
    if version < 3:
        _from_format_2(manifest["thing"])


def _from_format_2(entry: Any) -> None:
    """Add `unresolved` to every point and spectrum; it is unknown if there is a nullity."""
    if isinstance(entry, dict):
        if entry.get("type") in ("CriticalPoint", "Spectrum"):
            entry["unresolved"] = 0 if entry["nullity"] == 0 else None
        entry = list(entry.values())
    for part in entry if isinstance(entry, list) else ():
        _from_format_2(part)


def _from_format_1(entry: dict[str, Any]) -> None:
    if entry["type"] == "Transition":
        entry |= {"saddles": [entry.pop("saddle")], "highest": 0, "minima": []}
    if entry["type"] in ("CriticalPoint", "Spectrum"):
        entry["counted"] = False
    if entry["type"] == "CriticalPoint":
        entry["multipliers"] = {}
        if (series := entry["series"]) is not None:
            series["kinds"] = ["legendre"] * len(series["box"][0])
    for point in entry.get("points", []) + entry.get("saddles", []):
        _from_format_1(point)
    if entry["type"] == "SAVFlow":
        # Format 1 chose the stabilization once, so the loaded flow keeps it fixed.
        data, settings = entry["data"], entry["data"]["settings"]
        split = [settings["stabilization"], settings.pop("shift"), settings.pop("margin", 0.0)]
        data |= {"split": split, "curvatures": [0.0, 0.0], "summed": 0.0, "stiffness": None}
