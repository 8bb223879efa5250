"""Reading a YAML config as editors save it."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

SECTIONS = ("seed_everything", "model", "data", "trainer")
# Through these settings Lightning would import and call any Python class that a file names.
CLASS_SETTINGS = ("accelerator", "callbacks", "logger", "plugins", "profiler", "strategy")
# Where digits may stand around a colon: in a path, or in a duration.
FREE_TEXT = ("matrix", "signals", "start_from", "default_root_dir", "max_time")
NUMBER = re.compile(r"[-+]?(inf|infinity|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)$", re.IGNORECASE)


class _AsMeant(yaml.SafeLoader):
    """YAML 1.1 would read 20:40 as 1240, 020 as 16 and inf as a word, and let a key repeat."""

    def construct_number(self, node: yaml.ScalarNode) -> int | float | str:
        if ":" in node.value:
            return node.value
        for convert in (int, float):
            with suppress(ValueError):
                return convert(node.value)
        return yaml.safe_load(node.value)  # such as .inf

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats {key.value!r}")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_AsMeant.add_implicit_resolver("tag:yaml.org,2002:float", NUMBER, list("-+.0123456789iI"))
for _tag in ("int", "float"):
    _AsMeant.add_constructor(f"tag:yaml.org,2002:{_tag}", _AsMeant.construct_number)


def read_flags(flags: list[str]) -> list[str]:
    """The flags, with their numbers held to the same rules as a file's."""
    key, spelled = "", []
    for flag in flags:
        value = flag
        if flag.startswith("--"):
            key, _, value = flag.removeprefix("--").partition("=")
        _require_no_colon(key, value)
        ours = key.startswith(("model.", "data.")) and not key.endswith(FREE_TEXT)
        spelled.append(flag.removesuffix(value) + _respelled(value) if ours else flag)
    return spelled


def _respelled(text: str) -> str:
    """A number, or a list of them, as every YAML reader understands it."""
    with suppress(yaml.YAMLError):
        value = yaml.load(text, _AsMeant)
        if all(type(part) in (int, float) for part in (value if type(value) is list else [value])):
            return yaml.safe_dump(value, default_flow_style=True).splitlines()[0]
    return text


def read_config(path: str | Path) -> dict[str, Any]:
    """The settings in a file of UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no config file at {path}")
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw)).replace("\N{NO-BREAK SPACE}", " ")
        config = yaml.load(text, _AsMeant)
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
        _require_no_colon(f"{path}: {key}", value)
    return config


def may_name_a_class(value: Any) -> bool:
    """Anything but nothing, a yes or no, or a plain word such as ddp."""
    return bool(value) and value is not True and not re.fullmatch("[a-z0-9_]+", str(value))


def _require_no_colon(key: str, value: Any) -> None:
    """Lightning's parser would read the text 20:40 in base 60, too."""
    if isinstance(value, dict):
        for name, inner in value.items():
            _require_no_colon(f"{key}.{name}", inner)
    elif not key.endswith(FREE_TEXT) and re.fullmatch(
        r"[-+\d._,'\[\] ]*\d:[-+\d._,:'\[\] ]+", str(value)
    ):
        raise ValueError(f"{key} is {value}, which is no number; write a range as [low, high]")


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
