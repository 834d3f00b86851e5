"""The bundled cases. The first line of each says what it is."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def text(name: str) -> str:
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")
