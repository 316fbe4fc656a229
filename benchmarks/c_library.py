"""The C library's flash, stack and speed: python benchmarks/c_library.py

It needs Debian's gcc-arm-none-eabi, gcc-avr, avr-libc and simavr. Times are counted by the timer
of an emulated ATmega1284P at 8 MHz, so they do not depend on this computer.
"""

import re
import sys
import tempfile
from pathlib import Path

import qaoi
from qaoi.examples import path_of

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from c_support import CORTEX_M0, cortex_m0_stack_bytes, flash_bytes, run

AVR = ["avr-gcc", "-mmcu=atmega1284p"]
CASES = [("iridium-valley", "7d"), ("sparse", "14d"), ("river-gauge", "1y"), ("river-gauge", "5y")]

# The slowest call of each kind in 20 wake-ups on the plan, and in 20 on the fallback.
TIMED = r"""
#include <avr/interrupt.h>
#include <avr/sleep.h>
#include <stdio.h>
#include "qaoi_plan.h"

static int put(char character, FILE *file)
{
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = character;
    return 0;
}

static void keep_longest(uint16_t *ticks)
{
    *ticks = TCNT1 > *ticks ? TCNT1 : *ticks;
    TCNT1 = 0;
}

int main(void)
{
    qaoi_state state;
    uint32_t now = QAOI_VALID_FROM_S;
    uint16_t due_ticks = 0, wake_ticks = 0;
    UCSR0B = _BV(TXEN0);
    TCCR1B = _BV(CS12) | _BV(CS10); /* 128 us a tick, so it overflows after 8.4 s. */
    fdevopen(put, NULL);
    qaoi_start(&state, &qaoi_plan, now);
    for (int wake = 0; wake < 40; wake++) {
        if (wake == 20) qaoi_lose_time(&state, &qaoi_plan, now);
        TCNT1 = 0;
        bool is_due = qaoi_is_due(&state, &qaoi_plan, now);
        keep_longest(&due_ticks);
        if (is_due) qaoi_settle(&state, &qaoi_plan, now, QAOI_DELIVERED);
        TCNT1 = 0;
        now = qaoi_next_wake(&state, &qaoi_plan, now);
        keep_longest(&wake_ticks);
    }
    printf("ticks %u %u %u\n", due_ticks, wake_ticks, TIFR1 & _BV(TOV1));
    cli();
    sleep_mode();
}
"""


def longest_calls_ms(folder: Path) -> tuple[float, float]:
    (folder / "timed.c").write_text(TIMED)
    run([*AVR, "-std=gnu99", "-Os", "-Isrc", "timed.c", *folder.glob("src/*.c")], folder)
    printed = run(["simavr", "-m", "atmega1284p", "-f", "8000000", "a.out"], folder)
    [(due, wake, has_overflowed)] = re.findall(r"ticks (\d+) (\d+) (\d+)", printed)
    assert has_overflowed == "0"
    return int(due) * 0.128, int(wake) * 0.128


def main() -> None:
    print("| Example | Plan | Code, Cortex-M0 | Code, AVR | Stack | `is_due` | `next_wake` |")
    print("|---" * 7 + "|")
    for name, horizon in CASES:
        values = {"clock.start": "2026-07-24", "clock.horizon": horizon}
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            bundle = qaoi.build(qaoi.solve(qaoi.load(path_of(name), values)), folder / "b", "c")
            plan_bytes, library = bundle.manifest.c_library.plan_bytes, bundle.c_files
            code = [flash_bytes(library, folder, each) - plan_bytes for each in (CORTEX_M0, AVR)]
            sizes = (plan_bytes, *code, cortex_m0_stack_bytes(library, folder))
            cells = [f"{size:,}" for size in sizes]
            cells += [f"{time_ms:,.0f} ms" for time_ms in longest_calls_ms(folder)]
        print(f"| `{name}`, {horizon} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
