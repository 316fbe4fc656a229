"""`qaoi update`: send a node a new plan by downlink."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qaoi.cli.common import EXIT_FAILED, PATH, note, print_facts, print_json, qaoi_command
from qaoi.cli.decode import date_options
from qaoi.cli.field import chosen_modems, moment_of
from qaoi_offline.base.errors import CheckFailed, InputError, log

if TYPE_CHECKING:
    from qaoi_field.downlink.cost import Cost
    from qaoi_field.downlink.keys import NodeRecord
    from qaoi_field.downlink.progress import Progress, Uplink
    from qaoi_field.downlink.providers import Provider

_DEFAULT_FOLDER = Path("downlink")
_AFTER_POSTING = "Run this again in a day, with the latest --log."
_AFTER_WRITING = (
    "Once the modem's queue is empty, run this again with the latest --log. Before that it "
    "writes the messages that still wait there too, and you would pay for them twice."
)
_STATES = {
    "waiting": "The node has every part, and changes over when the new plan starts.",
    "on_trial": "The node runs the new plan, on trial until that plan has delivered once.",
    "done": "The node runs the new plan. From now on, give its bundle as OLD.",
    "went_back": "The node does not run the new plan: it delivered nothing in its trial, or was "
    "flashed over. Check the plan with `qaoi field`, or send it anew with --again.",
    "no_room": "The node declined the update, for lack of room on its flash. Build the plan for a "
    "shorter horizon, or with a policy.tolerance.",
    "unfit": "The node could not build the new plan, perhaps from damaged tables of its own. With "
    "--again it gets the plan whole.",
}


@qaoi_command
@click.argument("old_folder", metavar="OLD", type=PATH)
@click.argument("new_folder", metavar="NEW", type=PATH)
@click.option("--log", "logs", type=PATH, multiple=True, help="The node's latest messages.")
@click.option("--modem", metavar="NAME", help="Only the log's modem whose name or IMEI holds this.")
@click.option("--node", metavar="NAME", help="As `qaoi flash` named it, if several run OLD.")
@click.option(
    "-o", "--output", type=PATH, metavar="DIR", help="For the files.  [default: downlink]"
)
@click.option("--send", type=click.Choice(["rock7", "cloudloop"]), help="Post the messages there.")
@click.option("--to", metavar="ID", help="The modem's IMEI at Rock7, or its thing at Cloudloop.")
@click.option("--url", help="Post to this address in place of the provider's own.")
@click.option("--yes", is_flag=True, help="Spend the credits without asking.")
@click.option("--flush", is_flag=True, help="First drop all that waits in Rock7's queue.")
@click.option("--again", is_flag=True, help="Begin anew an update that failed.")
@click.option("--now", metavar="TIME", help="Take this for the present, as with a harness's log.")
@date_options
def command(
    old_folder: Path,
    new_folder: Path,
    logs: tuple[Path, ...],
    modem: str | None,
    node: str | None,
    output: Path | None,
    send: str | None,
    to: str | None,
    url: str | None,
    yes: bool,
    flush: bool,
    again: bool,
    now: str | None,
    day_first: bool | None,
    year_first: bool,
    as_json: bool,
) -> None:
    """Send a new plan to a node that runs the bundle OLD, by downlink.

    It says what that costs and gains, and writes the messages as files or posts them. Run it daily
    with the latest log until the node runs NEW: only what is missing is sent again.
    """
    from qaoi_codegen.bundle import Bundle
    from qaoi_field.downlink.cost import Cost
    from qaoi_field.downlink.files import write_parts
    from qaoi_field.downlink.keys import find_record
    from qaoi_field.downlink.progress import FAILED_STATES, progress_of
    from qaoi_field.downlink.update import refuse_unless_possible

    provider = _provider(send, to, url, flush)
    clock = datetime.now(UTC).replace(microsecond=0)
    present = moment_of("--now", now, clock) or clock
    old, new = Bundle.open(old_folder), Bundle.open(new_folder)
    refuse_unless_possible(old, new, present)
    record = find_record(node, old.plan_id)
    uplinks = _uplinks(logs, modem, day_first, year_first)
    for transfer in record.transfers if flush else ():
        transfer.posted.clear()
    progress = progress_of(record, old, new, uplinks, present, again)
    facts = {"node": f"{record.name}, from plan {old.plan_id} to {new.plan_id}"}
    result: dict[str, Any] = {"node": record.name, "state": progress.state, "sent": 0, "files": []}
    result |= {"plan_id": new.plan_id, "missing": progress.missing, "parts": len(progress.parts)}

    if progress.state != "sending":
        if not as_json:
            print_facts(facts | {"state": _STATES[progress.state]})
        if not provider and (output or _DEFAULT_FOLDER).is_dir():
            write_parts(output or _DEFAULT_FOLDER, progress, [])
    else:
        cost = Cost.of(progress, uplinks)
        gain, gain_text = _gain(progress)
        result |= cost.summary() | {"gain": gain}
        facts |= {"gain": gain_text, "cost": cost.describe()}
        if not as_json:
            print_facts(facts | _progress_facts(progress, uplinks))
        if not uplinks and progress.transfer and progress.transfer.posted:
            log.warning("without --log, it is not known which parts have arrived")
        chosen = progress.next_parts(cost.deliveries_per_day if provider else None)
        if not flush:  # Else the queue is known to be empty only once a part is posted.
            record.save()
        if output or not provider:
            files = write_parts(output or _DEFAULT_FOLDER, progress, chosen)
            result["files"] = list(map(str, files))
            _say("\n" + _written(files, output or _DEFAULT_FOLDER), as_json)
        if provider and chosen:
            _confirm(provider, cost, chosen, progress, yes)
            _post(provider, record, progress, chosen, present, flush)
            result["sent"] = len(chosen)
            _say(f"\nPosted {_messages(len(chosen))} to {provider.title}.", as_json)
        _say(_AFTER_POSTING if provider else _AFTER_WRITING, as_json)
    if as_json:
        print_json(result)
    if progress.state in FAILED_STATES:
        sys.exit(EXIT_FAILED)


def _provider(name: str | None, to: str | None, url: str | None, flush: bool) -> "Provider | None":
    from qaoi_field.downlink.providers import PROVIDERS

    if name is None:
        for option, value in (("--to", to), ("--url", url), ("--flush", flush)):
            if value:
                raise InputError(f"{option}: this needs --send rock7 or --send cloudloop")
        return None
    kind = PROVIDERS[name]
    if to is None:
        raise InputError(f"--send {name}: add --to with {kind.address_hint}")
    if flush and not kind.can_flush:
        raise InputError(f"--flush: {kind.title} documents no way to do that; leave it out")
    return kind(to, url)


def _uplinks(
    logs: tuple[Path, ...], modem: str | None, day_first: bool | None, year_first: bool
) -> list["Uplink"]:
    from qaoi_field.logs import read_logs
    from qaoi_field.traffic import by_modem, warn_of_unread

    if not logs:
        return []
    traffic = by_modem(entries := read_logs(logs, day_first, year_first))
    warn_of_unread(traffic, entries)
    found = {
        each.modem: uplinks
        for each in chosen_modems(traffic, modem)
        if (uplinks := [(r.time, m) for r in each.ours if r.time and (m := r.message) and m.update])
    }
    if not found:
        raise InputError(f"{logs[0]}: it has no message of a node with a downlink; give that log")
    if len(found) > 1:
        raise InputError(f"{logs[0]}: choose one modem with --modem: {', '.join(list(found)[:8])}")
    return next(iter(found.values()))


def _gain(progress: "Progress") -> tuple[dict[str, Any], str]:
    from qaoi.explore.replacement import Replacement

    old, new = progress.old, progress.new
    found = Replacement.of(old.policy, old.fallback, new.policy)
    return {"qaoi": found.qaoi, "fresh_qaoi": found.fresh_qaoi}, found.describe()


def _progress_facts(progress: "Progress", uplinks: list["Uplink"]) -> dict[str, str]:
    total, facts = len(progress.parts), {}
    queued = len(progress.queued)
    if len(progress.missing) < total or queued:
        held = total - len(progress.missing)
        facts["so far"] = (
            f"The node has {held:,} of {total:,}, and {queued} should be in its queue."
        )
    counts = [message.update.ignored for _, message in uplinks if message.update]
    if counts and (ignored := (counts[-1] - counts[0]) % 256):
        facts["ignored"] = (
            f"In this log the node ignored {_messages(ignored)}: repeats, or ones that were not "
            "made with its key. If that goes on, check --node; and clear the queue, with --flush."
        )
    return facts


def _written(files: list[Path], folder: Path) -> str:
    if not files:
        return "Nothing more needs queueing now."
    return (
        f"Wrote {_messages(len(files))} to the folder {folder}; queue each for the modem, in order."
    )


def _confirm(
    provider: "Provider", cost: "Cost", chosen: list[int], progress: "Progress", yes: bool
) -> None:
    credits = sum(cost.radio.credits_for(len(progress.parts[index])) for index in chosen)
    question = f"Post {_messages(len(chosen))} to {provider.title}, for {credits:,} credits?"
    try:
        if not (yes or click.confirm(question, err=True)):
            raise CheckFailed("nothing was posted")
    except click.Abort:
        note("")
        raise InputError("nothing was posted; pass --yes where no one can answer") from None


def _post(
    provider: "Provider",
    record: "NodeRecord",
    progress: "Progress",
    chosen: list[int],
    now: datetime,
    flush: bool,
) -> None:
    from qaoi_field.downlink.providers import Unanswered

    for done, index in enumerate(chosen):
        try:
            provider.post(progress.parts[index], flush and not done)
        except CheckFailed as failure:
            if isinstance(failure, Unanswered):  # Better late than paid for twice.
                progress.note_posted(index, now)
                record.save()
            raise CheckFailed(f"after {done} of {_messages(len(chosen))}, {failure}") from None
        progress.note_posted(index, now)
        record.save()


def _messages(count: int) -> str:
    return f"{count:,} message{'s' * (count != 1)}"


def _say(text: str, as_json: bool) -> None:
    if not as_json:
        click.echo(text)
