"""Iridium's and Rock7's e-mails: saved one by one, in an mbox, or pasted as text.

Both list a session in labelled lines. Rock7 puts the payload among them, and Iridium attaches it.
"""

import email
import email.header
import html
import re
from collections.abc import Iterator
from email.errors import MessageError
from email.message import Message
from pathlib import Path

from qaoi_field.delivery import Entry, Skipped, damaged
from qaoi_field.logs import payloads
from qaoi_field.logs.fields import DateOrder, Fields
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile
from qaoi_offline.inputs.dates import with_century

_MBOX_SEPARATOR = re.compile(rb"^From .*\n(?=[\w-]+:)", re.MULTILINE)
_HEADER = re.compile(rb"[\w-]+:")
_NAMES = {
    "sbd msg from unit": "modem",
    "imei": "modem",
    "momsn": "momsn",
    "time of session (utc)": "time",
    "transmit time": "time",
    "session status": "status",
    "message size (bytes)": "size",
    "message size": "size",
    "data": "data",
}
# Mail programs join lines, so a label need not begin one.
_LABEL = re.compile(rf"\b({'|'.join(map(re.escape, _NAMES))}):[ \t]*|\bno data\b", re.IGNORECASE)
_SESSION = re.compile(r"\bMOMSN:\s*\d|\b(?:Transmit Time|Time of Session \(UTC\)):[ \t]")
# Mail programs move a long payload to the next line, or break it.
_FOLDED_HEX = re.compile(
    r"(?:(?<=[0-9a-fA-F]{56})|(?<=Data:))[ \t]*\n[> \t]*(?=[0-9a-fA-F]+[ \t]*$)", re.MULTILINE
)


def is_mail(data: bytes) -> bool:
    lines = data[:100_000].replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not (_MBOX_SEPARATOR.match(lines) or _HEADER.match(lines)):
        return False
    head = lines.partition(b"\n\n")[0].lower()
    return bool(re.search(rb"(?m)^(?:content-type|mime-version|message-id):|\Afrom ", head))


def read_mail(file: InputFile, order: DateOrder) -> Iterator[Entry | InputFile]:
    """An attachment that is not the payload of a session is passed on as a file."""
    # The library keeps blanks at the end of a header, and then knows no such encoding.
    whole = re.sub(rb"(?i)(?<=: base64)[ \t]+", b"", file.data)
    whole = whole if b"\n" in whole else whole.replace(b"\r", b"\n")
    mails = [each for each in _MBOX_SEPARATOR.split(whole) if each.strip()]
    for number, data in enumerate(mails, 1):
        place = f"{file.path}: e-mail {number}" if len(mails) > 1 else str(file.path)
        try:
            yield from list(_read(place, email.message_from_bytes(data), order))
        except InputError:
            raise
        except (RecursionError, MessageError, ValueError):
            yield damaged(f"{place}: not a well-formed e-mail")


def is_pasted(text: str) -> bool:
    return bool(_SESSION.search(text))


def read_pasted(path: Path, text: str, order: DateOrder) -> list[Entry]:
    return [
        _fields(f"{path}: e-mail {number}", labelled).delivery(order)
        for number, labelled in enumerate(_sessions(text), 1)
    ]


def _read(place: str, mail: Message, order: DateOrder) -> Iterator[Entry | InputFile]:
    texts, attachments, forwards = [_subject(mail)], [], False
    for part in _parts(mail):
        content = part.get_payload(decode=True)
        if not isinstance(content, bytes):
            forwards = True
            for forwarded in part.get_payload():
                assert isinstance(forwarded, Message)
                yield from _read(place, forwarded, order)
        elif part.get_filename() or part.get_content_maintype() != "text":
            name = Path(str(part.get_filename() or "attachment").replace("\0", "")).name
            attachments.append(InputFile(Path(f"{place}/{name}"), content))
        else:
            texts.append(_plain(part, content))
    if "mobile terminated" in texts[0].lower():
        yield Skipped(f"{place}: the receipt for a downlink")
        return
    sessions = list(_sessions("\n".join([*texts, mail.epilogue or ""])))
    if not (sessions or attachments or forwards):
        yield Skipped(f"{place}: an e-mail that tells of no session")
    for labelled in sessions:
        attached = next(filter(payloads.is_named_as_payload, attachments), None)
        if attached:
            attachments.remove(attached)
        yield _fields(place, labelled, attached).delivery(order)
    yield from attachments


def _parts(mail: Message) -> Iterator[Message]:
    """Its texts, its attachments, and whole e-mails within it. Of alternatives, the plainest."""
    inner = mail.get_payload()
    if not isinstance(inner, list) or mail.get_content_maintype() == "message":
        yield mail
        return
    for part in inner[:1] if mail.get_content_subtype() == "alternative" else inner:
        assert isinstance(part, Message)
        yield from _parts(part)


def _subject(mail: Message) -> str:
    words = email.header.decode_header(mail.get("Subject", ""))
    text = "".join(each if isinstance(each, str) else each.decode("latin-1") for each, _ in words)
    return " ".join(text.split())


def _plain(part: Message, content: bytes) -> str:
    text = content.decode(errors="replace").replace("\r", "")
    if part.get_content_subtype() == "html":
        text = re.sub(r"(?i)<(?:br|/?p|/?div|/?tr)\b[^<>]*>", "\n", text)
        text = html.unescape(re.sub(r"<[^<>]*>", "", text))
    return text.replace("\u00a0", " ")


def _sessions(text: str) -> Iterator[dict[str, str]]:
    """The labelled values of each. A label that comes again begins the next session."""
    text = _FOLDED_HEX.sub("", text)
    labels, session = list(_LABEL.finditer(text)), dict[str, str]()
    for label, end in zip(labels, [*(each.start() for each in labels[1:]), None], strict=False):
        name = _NAMES[label[1].lower()] if label[1] else "data"
        value = text[label.end() : end].partition("\n")[0].strip(" \t*_") if label[1] else ""
        has_begun = session.keys() & {"momsn", "time"}
        if has_begun and (name == "modem" or (name in session and name != "data")):
            yield session
            session = {}
        # After the payload comes its text, which may hold anything.
        if name != "data" or (has_begun and "data" not in session):
            session[name] = value
    if session.keys() & {"momsn", "time"}:
        yield session


def _fields(place: str, labelled: dict[str, str], attached: InputFile | None = None) -> Fields:
    def number(name: str) -> str:
        return re.split(r"[^\w]", labelled.get(name, ""), maxsplit=1)[0]

    payload, problem = None, "its payload is missing; save the e-mail with its attachment"
    modem = number("modem")
    if "data" in labelled:
        digits = re.sub(r"^(\w{4,}) .*", r"\1", labelled["data"])
        payload, problem = payloads.from_hex(digits) if digits else b"", payloads.NOT_HEX
    elif attached:
        payload, modem = attached.data, payloads.read_binary(attached).imei or modem
    elif number("size") == "0":
        payload = b""
    time = with_century(re.split(r" (?:UTC|Iridium)\b", labelled.get("time", ""))[0])
    status = labelled.get("status", "")
    return Fields(place, time, modem, number("momsn"), status, number("size"), payload, problem)
