"""The `outputs.hooks` section, where the defaults of a hook's filter depend on what it is for."""

from dataclasses import replace
from typing import Any

from hhhd.config.entry import ConfigEntry
from hhhd.config.kinds import ListOf, Section, kind_of
from hhhd.export.settings import UNGUARDED, CommandSettings, Filter, HookSettings, WebhookSettings

_MAX_ARGUMENTS = 10_000
_FOR_PEOPLE: dict[str, Any] = {"events": "incidents", "acts": False}


class _FilterSection(Section):
    def __init__(self, **defaults: Any) -> None:
        super().__init__(Filter)
        self._defaults = defaults

    def read(self, entry: ConfigEntry, **defaults: Any) -> Filter:
        given = self._defaults | self.given(entry)
        # A hook that would hear even of 0.0.0.0/0 and ::/0 cannot be one that blocks.
        hears_all = given.get("min_prefix") == given.get("min_prefix6") == 0
        return replace(Filter() if given.get("acts", not hears_all) else UNGUARDED, **given)


class _Arguments(ListOf):
    def read(self, entry: ConfigEntry) -> tuple[str, ...]:
        if isinstance(entry.node.value, str) and " " in entry.node.value:
            raise entry.error("no shell splits it into words: write [program, argument, ...]")
        return super().read(entry)


_COMMAND = Section(
    CommandSettings, command=_Arguments(kind_of(str), _MAX_ARGUMENTS), filter=_FilterSection()
)
_WEBHOOK = Section(WebhookSettings, filter=_FilterSection())
_MESSAGES = Section(WebhookSettings, filter=_FilterSection(**_FOR_PEOPLE))


class Hooks:
    def read(self, entry: ConfigEntry) -> tuple[HookSettings, ...]:
        return tuple(self._hook(name, hook) for name, hook in entry.named().items())

    def _hook(self, name: str, entry: ConfigEntry) -> Any:
        keys = entry.children()
        if ("url" in keys) == ("command" in keys):
            raise entry.error("a hook has either a 'url' or a 'command'")
        if "command" in keys:
            return _COMMAND.read(entry, name=name)
        if "format" in keys and _WEBHOOK.keys["format"].read(keys["format"]) != "json":
            return _MESSAGES.read(entry, name=name, filter=replace(UNGUARDED, **_FOR_PEOPLE))
        return _WEBHOOK.read(entry, name=name)

    def show(self, value: tuple[HookSettings, ...]) -> dict[str, Any]:
        return {
            hook.name: (_WEBHOOK if isinstance(hook, WebhookSettings) else _COMMAND).show(hook)
            for hook in value
        }
