"""YAML as people type it: in any Unicode encoding, and with numbers as YAML 1.2 reads them."""

import json
import re
from typing import Any

import yaml

from maed_unfold.errors import InputError

# In characters, with every alias written out. PyYAML needs some 100 bytes of memory for each.
_LONGEST = 2**25


class _Loader(yaml.SafeLoader):
    def construct_document(self, node: yaml.Node) -> Any:
        _written_length(node, {})
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Refuse a key that is given twice, where PyYAML would keep the last."""
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"Line {key.start_mark.line + 1} has a key that is not a name.")
            if (name := key.value) in seen:
                raise InputError(f"Line {key.start_mark.line + 1} gives {name} a second time.")
            seen.add(name)
        return super().construct_mapping(node, deep)

    def construct_whole(self, node: yaml.ScalarNode) -> int | str:
        """Read 010 as ten, not as octal, and leave 1:30 as text, not as a number to base 60."""
        if re.fullmatch(r"[-+]?\d+", node.value):
            return int(node.value)
        return node.value if ":" in node.value else self.construct_yaml_int(node)

    def construct_real(self, node: yaml.ScalarNode) -> float | str:
        return node.value if ":" in node.value else self.construct_yaml_float(node)

    def construct_date(self, node: yaml.ScalarNode) -> str:
        return node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_real)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_date)
# PyYAML wants a point and a signed exponent, and takes 1e-3 for text.
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT, list("-+.0123456789"))


class _PlainLoader(_Loader):
    """Leaves as text what may be a bitmap or hexadecimal digits, such as 0010, 0b01 or 4e01."""

    def construct_whole(self, node: yaml.ScalarNode) -> int | str:
        return node.value if re.match(r"0[^x]", node.value) else super().construct_whole(node)

    def construct_real(self, node: yaml.ScalarNode) -> float | str:
        doubtful = re.fullmatch(r"\d+[eE]\d+", node.value)
        return node.value if doubtful else super().construct_real(node)


_PlainLoader.add_constructor("tag:yaml.org,2002:int", _PlainLoader.construct_whole)
_PlainLoader.add_constructor("tag:yaml.org,2002:float", _PlainLoader.construct_real)


def _written_length(node: yaml.Node, known: dict[int, int]) -> int:
    """Return the length of a node without aliases, which nested ones make exponentially long."""
    if isinstance(node, yaml.ScalarNode):
        return len(node.value) + 1
    if id(node) not in known:
        known[id(node)] = _LONGEST  # what a node that holds itself comes to
        is_list = isinstance(node, yaml.SequenceNode)
        parts = node.value if is_list else [part for pair in node.value for part in pair]
        known[id(node)] = 1 + sum(_written_length(part, known) for part in parts)
    if known[id(node)] > _LONGEST:
        raise InputError(
            f"With its aliases (*name) written out, line {node.start_mark.line + 1} is past the "
            f"limit of {_LONGEST} characters."
        )
    return known[id(node)]


def decode(content: bytes) -> str:
    """Return the text of a file, with plain spaces and line ends."""
    text = content.decode(json.detect_encoding(content), errors="replace")
    text = text.replace("\xa0", " ").replace("\x1a", "").replace("\ufeff", "")
    return re.sub(r"\r\n?", "\n", text)


def load_yaml(content: bytes, identifiers: bool = False) -> Any:
    """Return what a YAML or JSON file holds.

    With `identifiers`, digits that are not plainly a number stay text, for the caller to judge.
    """
    if len(content) > _LONGEST:
        raise InputError(f"It has {len(content)} bytes, past the limit of {_LONGEST} for YAML.")
    text = decode(content)
    # YAML forbids tabs as indentation. Between JSON's brackets they mean nothing.
    text = text.replace("\t", " ") if text.lstrip().startswith("{") else text
    text = re.sub(r"(?<=\S)[ \t]*\t", " ", text)
    try:
        loaded = yaml.load(text, _PlainLoader if identifiers else _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" in line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Indent with spaces." if "\\t" in str(error.problem) else ""
        raise InputError(f"It is not valid YAML{line}: {error.problem}.{hint}") from error
    except yaml.YAMLError as error:
        raise InputError("It is not a YAML text file.") from error
    except RecursionError:
        raise InputError("Its lists or sections are nested too deeply.") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:  # from a tag, as in `!!int ten`
        raise InputError(f"It holds a value that YAML cannot read: {error}.") from error
    # A legacy code page loses nothing as long as only comments have letters outside ASCII.
    if "\ufffd" in str(loaded):
        raise InputError("It is not UTF-8 text. Save it again as UTF-8.")
    return loaded
