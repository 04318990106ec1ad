"""Settings as YAML that a person can read, however long their lists are."""

from typing import Any

import yaml

from hhhd.prefix import Prefix

MAX_PRINTED_ITEMS = 256
"""Of a longer list, only the first and the last few items are printed."""
_ITEMS_AT_EACH_END = 2
_ITEMS_ON_A_LINE = 8


class _FullDumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        is_short = len(data) <= _ITEMS_ON_A_LINE and not any(isinstance(x, dict) for x in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_short)

    def ignore_aliases(self, data: Any) -> bool:
        """A long list that several keys share is printed once, and nothing else gets an alias."""
        return not isinstance(data, tuple) or len(data) <= MAX_PRINTED_ITEMS

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


class _ShortDumper(_FullDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        if len(data) <= MAX_PRINTED_ITEMS:
            return super().represent_list(data)
        # No key accepts this item, so the shortened list cannot be used by mistake.
        gap = f"<{len(data) - 2 * _ITEMS_AT_EACH_END:,} more, which --all prints>"
        ends = [*data[:_ITEMS_AT_EACH_END], gap, *data[-_ITEMS_AT_EACH_END:]]
        return self.represent_sequence("tag:yaml.org,2002:seq", ends, flow_style=False)

    def ignore_aliases(self, data: Any) -> bool:
        return True


for _dumper in (_FullDumper, _ShortDumper):
    _dumper.add_representer(list, _dumper.represent_list)
    _dumper.add_representer(tuple, _dumper.represent_list)
    _dumper.add_representer(Prefix, lambda dumper, prefix: dumper.represent_str(str(prefix)))


def as_yaml(settings: dict[str, Any], in_full: bool) -> str:
    dumper = _FullDumper if in_full else _ShortDumper
    return yaml.dump(settings, Dumper=dumper, sort_keys=False, allow_unicode=True)
