"""Reading a YAML config as editors save it."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

SECTIONS = ("seed_everything", "model", "data", "trainer")
# Through these settings Lightning would import and call any Python class that a file names.
CLASS_SETTINGS = ("accelerator", "callbacks", "logger", "plugins", "profiler", "strategy")


class _NoRepeats(yaml.SafeLoader):
    """YAML would let a repeated key silently replace the first, and a whole section with it."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats {key.value!r}")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_config(path: str | Path) -> dict[str, Any]:
    """The settings in a file of UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no config file at {path}")
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw)).replace("\N{NO-BREAK SPACE}", " ")
        config = yaml.load(text, _NoRepeats)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except yaml.YAMLError as error:
        reason = str(error).replace('in "<unicode string>", ', "at ")
        raise ValueError(f"{path} is not valid YAML: {reason}") from None
    if not isinstance(config, dict):
        raise ValueError(f"{path} holds no settings; expected sections such as model: and data:")
    for key, value in config.items():
        _require_data(path, str(key), value)
    return config


def may_name_a_class(value: Any) -> bool:
    """Anything but nothing, a yes or no, or a plain word such as ddp."""
    return bool(value) and value is not True and not re.fullmatch("[a-z0-9_]+", str(value))


def _require_data(path: Path, key: str, value: Any) -> None:
    section, _, setting = key.partition(".")
    if section not in SECTIONS:
        raise ValueError(f"{path}: unknown section {key!r}; choose from {', '.join(SECTIONS)}")
    if key == "trainer":
        if not isinstance(value, dict):
            raise ValueError(f"{path}: trainer is empty or a single value; it must hold settings")
        for name, inner in value.items():
            _require_data(path, f"trainer.{name}", inner)
    elif section == "trainer" and setting.startswith(CLASS_SETTINGS) and may_name_a_class(value):
        raise ValueError(
            f"{path}: {key} may name a Python class, and a config file never runs code; "
            f"pass it as the flag --{key}"
        )
