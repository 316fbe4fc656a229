/* Fuzz the C library's table reader, and the schedule on top of it. No part of the tests.
 *
 *     clang -g -O1 -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all \
 *         -Ifirmware/c/src scripts/fuzz_c_reader.c firmware/c/src/qaoi*.c -o fuzz_c_reader
 *     ./fuzz_c_reader -max_total_time=180 -max_len=300 -timeout=5
 *
 * Random bytes would never pass a CRC, so the input becomes the content of well-sealed blocks and
 * of a well-sealed state; some inputs then damage one byte. Nothing may be read out of bounds,
 * overflow or hang, and an answer may not depend on what the reader was asked before. */

#include <assert.h>
#include <string.h>

#include "qaoi_table.h"

#define WIDTH 2u
#define BLOCKS 3u /* the common lines, and two pages */
#define SEAL_BYTES 4u

struct header {
    qaoi_state state;
    uint32_t now_s;
    uint16_t damaged_offset;
    uint8_t damaged_bits, span, bucket, slot_s, common_bytes, first_page_bytes;
};

static uint8_t bytes[1024];
static uint32_t size, readable;

static uint8_t read_plan(uint32_t offset)
{
    assert(offset < readable);
    return bytes[offset];
}

static uint32_t crc(uint32_t start, const void *data, size_t length)
{
    const uint8_t *byte = data;
    for (start = ~start; length--;) {
        start = qaoi_crc_step(start, *byte++);
    }
    return ~start;
}

static void append_number(uint32_t value, unsigned length)
{
    while (length--) {
        bytes[size++] = (uint8_t)(value >> 8 * length);
    }
}

static void append_block(const uint8_t *data, size_t length)
{
    uint32_t seal = crc(size, data, length);
    append_number((uint32_t)length, WIDTH);
    memcpy(bytes + size, data, length);
    size += (uint32_t)length;
    append_number(seal, SEAL_BYTES);
}

static void write_table(const struct header *header, const uint8_t *data, size_t length)
{
    size_t lengths[BLOCKS], start = WIDTH + BLOCKS * WIDTH + SEAL_BYTES;
    uint8_t index[BLOCKS * WIDTH];
    lengths[0] = header->common_bytes % (length + 1);
    lengths[1] = header->first_page_bytes % (length - lengths[0] + 1);
    lengths[2] = length - lengths[0] - lengths[1];
    for (unsigned block = 0; block < BLOCKS; block++) {
        index[block * WIDTH] = (uint8_t)(start >> 8);
        index[block * WIDTH + 1] = (uint8_t)start;
        start += WIDTH + lengths[block] + SEAL_BYTES;
    }
    size = 0;
    append_block(index, sizeof index);
    for (unsigned block = 0; block < BLOCKS; data += lengths[block++]) {
        append_block(data, lengths[block]);
    }
    if (header->damaged_offset < size) {
        bytes[header->damaged_offset] ^= header->damaged_bits;
    }
}

static void look_up_all(const qaoi_plan_t *plan, uint32_t age_slots)
{
    qaoi_reader onward, fresh;
    qaoi_reader_open(&onward, plan);
    for (uint32_t position = 0; position < plan->period_slots; position++) {
        qaoi_reader_seek(&onward, &plan->table, position);
        uint32_t line = qaoi_reader_line(&onward);
        qaoi_reader_sends(&onward, line, age_slots, (uint16_t)(1 + position % plan->bucket));
        if (position % 8 == age_slots % 8) {
            qaoi_reader_open(&fresh, plan);
            qaoi_reader_seek(&fresh, &plan->table, position);
            assert(qaoi_reader_line(&fresh) == line);
        }
    }
}

static void call_all(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    state->crc = crc(0, state, sizeof *state - sizeof state->crc);
    if (qaoi_is_due(state, plan, now_s)) {
        assert(state->tokens > 0);
        qaoi_spend(state, plan, now_s);
        assert(!qaoi_is_due(state, plan, now_s));
    }
    qaoi_settle(state, plan, now_s, (qaoi_outcome)(now_s % 4));
    if (now_s % 16 == 0) { /* It is the slow one. */
        assert(qaoi_next_wake(state, plan, now_s) > now_s);
    }
    qaoi_lose_time(state, plan, now_s / 3);
    qaoi_set_time(state, plan, now_s / 2, ~now_s);
    qaoi_harvest(state, plan, now_s, (uint16_t)now_s);
    qaoi_status(state, plan, now_s);
    assert(state->tokens <= plan->bucket);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length)
{
    struct header header;
    if (length < sizeof header || length > sizeof bytes / 2) {
        return -1;
    }
    memcpy(&header, data, sizeof header);
    write_table(&header, data + sizeof header, length - sizeof header);

    qaoi_table_t table = {.bytes = size, .span = 1u + header.span % 64, .width = WIDTH};
    qaoi_plan_t plan = {
        .read = read_plan,
        .slot_s = 1u + header.slot_s,
        .first_slot = 1000,
        .period_slots = 2u * table.span,
        .rate_tokens = 3,
        .rate_slots = 3u + header.span,
        .bucket = 1u + header.bucket,
        .loss_is_free = header.span & 1,
        .probe_every = 5,
        .doubt_miss = 2,
        .doubt_hit = 3,
        .doubt_limit = 10,
        .failure_s = 100,
        .failure_budget_s = 1000,
        .fallback_period_s = 2u * table.span * (1u + header.slot_s),
        .shifts_start = size,
        .shifts = 1,
        .table = table,
        .fallback = table,
    };
    readable = size;
    look_up_all(&plan, header.state.age_slots);
    memset(bytes + size, 0, 8);
    readable = size + 8;
    header.state.plan_tag %= 2;
    header.state.format %= 2;
    call_all(&header.state, &plan, header.now_s);
    return 0;
}
