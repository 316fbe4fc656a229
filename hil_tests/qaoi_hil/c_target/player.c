/* Makes the calls of a script to a bundle's C library, and prints what comes of each.
 *
 * A call is four little-endian numbers of 32 bits: a verb and its arguments a, b and c. Each
 * gives a line of 16 hex digits: the result, and then the state's CRC.
 * player.py is the other end. */

#include "qaoi_plan.h"
#include "qaoi_table.h"

enum {
    START, IS_DUE, SPEND, SETTLE, NEXT_WAKE, HARVEST, LOSE_TIME, SET_TIME, STATUS,
    WRITE_STATE, /* its word a becomes b */
    DAMAGE,      /* from now on the plan's byte a, and no other, has the bits b flipped */
    LOOK_UP,     /* whether position a sends at age b with c tokens */
    NEXT_ACTIVE, /* the first position from a, and before b, that ever sends; else b */
    USE_TABLE    /* for those two: the fallback's if a is 1, else the plan's own */
};

static qaoi_plan_t plan;
static union {
    qaoi_state state;
    uint32_t words[sizeof(qaoi_state) / 4];
} kept;
static uint32_t damaged_offset;
static uint8_t damaged_bits;
static qaoi_reader reader;
static const qaoi_table_t *table;

static uint8_t read_with_damage(uint32_t offset)
{
    return (uint8_t)(qaoi_plan.read(offset) ^ (offset == damaged_offset ? damaged_bits : 0));
}

static uint32_t line_at(uint32_t position)
{
    return qaoi_reader_seek(&reader, table, position) ? qaoi_reader_line(&reader) : 0;
}

static uint32_t call(uint32_t verb, uint32_t a, uint32_t b, uint32_t c)
{
    qaoi_state *state = &kept.state;
    switch (verb) {
    case START: qaoi_start(state, &plan, a); break;
    case IS_DUE: return qaoi_is_due(state, &plan, a);
    case SPEND: qaoi_spend(state, &plan, a); break;
    case SETTLE: qaoi_settle(state, &plan, a, (qaoi_outcome)b); break;
    case NEXT_WAKE: return qaoi_next_wake(state, &plan, a);
    case HARVEST: qaoi_harvest(state, &plan, a, (uint16_t)b); break;
    case LOSE_TIME: qaoi_lose_time(state, &plan, a); break;
    case SET_TIME: qaoi_set_time(state, &plan, a, b); break;
    case STATUS: return qaoi_status(state, &plan, a);
    case WRITE_STATE: kept.words[a] = b; break;
    case DAMAGE:
        damaged_offset = a;
        damaged_bits = (uint8_t)b;
        break;
    case LOOK_UP: return qaoi_reader_sends(&reader, line_at(a), b, (uint16_t)c);
    case NEXT_ACTIVE:
        while (a < b && !line_at(a)) {
            a++;
        }
        return a;
    case USE_TABLE:
        table = a ? &plan.fallback : &plan.table;
        qaoi_reader_open(&reader, &plan);
        break;
    }
    return 0;
}

static void print_hex(void (*put)(char), uint32_t value)
{
    int shift;
    for (shift = 28; shift >= 0; shift -= 4) {
        put("0123456789abcdef"[value >> shift & 15]);
    }
}

/* `get` gives the script's next byte, or -1 at its end. */
void play(int (*get)(void), void (*put)(char))
{
    plan = qaoi_plan;
    plan.read = read_with_damage;
    for (;;) {
        uint32_t numbers[4];
        int index;
        for (index = 0; index < 16; index++) {
            int byte = get();
            if (byte < 0) {
                return;
            }
            numbers[index / 4] = (index % 4 ? numbers[index / 4] >> 8 : 0) | (uint32_t)byte << 24;
        }
        print_hex(put, call(numbers[0], numbers[1], numbers[2], numbers[3]));
        print_hex(put, kept.state.crc);
        put('\n');
    }
}

/* An emulated chip brings its own main. */
#if __STDC_HOSTED__ && !defined(__AVR__)
#include <stdio.h>

static void put_on_stdout(char character)
{
    putchar(character);
}

int main(int count, char **arguments)
{
    if (count != 2 || !freopen(arguments[1], "rb", stdin)) {
        return 2;
    }
    play(getchar, put_on_stdout);
    return 0;
}
#endif
