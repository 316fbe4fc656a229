#include "qaoi_table.h"

#define INDEX_ENTRIES 64u
#define SEAL_BYTES 4u
#define NO_PAGE UINT32_C(0xFFFFFFFF)

uint32_t qaoi_crc_step(uint32_t crc, uint8_t byte)
{
    uint8_t bit;
    crc ^= byte;
    for (bit = 0; bit < 8; bit++) {
        crc = crc & 1 ? crc >> 1 ^ UINT32_C(0xEDB88320) : crc >> 1;
    }
    return crc;
}

static QAOI_INLINE bool has_bytes(const qaoi_reader *reader)
{
    return reader->offset < reader->table->bytes;
}

/* Past the table's end all bytes are 0, which ends a number and a page. */
static QAOI_INLINE uint8_t read_byte(qaoi_reader *reader)
{
    return has_bytes(reader) ? reader->plan->read(reader->table->start + reader->offset++) : 0;
}

static uint32_t read_big_endian(qaoi_reader *reader, uint8_t bytes)
{
    uint32_t value = 0;
    while (bytes--) {
        value = value << 8 | read_byte(reader);
    }
    return value;
}

/* Seven bits a byte, high bits first; the top bit says that more follow. */
static uint32_t read_number(qaoi_reader *reader)
{
    uint32_t value = 0;
    uint8_t byte;
    do {
        byte = read_byte(reader);
        value = value << 7 | (byte & 127u);
    } while (byte & 128u);
    return value;
}

/* The offset of a block's data, or 0 if its CRC is wrong. */
static uint32_t check_block(qaoi_reader *reader, uint32_t block)
{
    uint32_t crc = ~(reader->table->stamp + block);
    uint32_t left;
    reader->offset = block;
    left = read_big_endian(reader, reader->table->width);
    for (; left && has_bytes(reader); left--) {
        crc = qaoi_crc_step(crc, read_byte(reader));
    }
    if (!has_bytes(reader) || read_big_endian(reader, SEAL_BYTES) != ~crc) {
        return 0;
    }
    return block + reader->table->width;
}

/* The data that an entry of the index leads to, or 0 if either block is damaged. */
static uint32_t follow_index(qaoi_reader *reader, uint32_t entry)
{
    uint8_t width = reader->table->width;
    uint32_t block_bytes = width + INDEX_ENTRIES * width + SEAL_BYTES;
    uint32_t index = check_block(reader, entry / INDEX_ENTRIES * block_bytes);
    if (!index) {
        return 0;
    }
    reader->offset = index + entry % INDEX_ENTRIES * width;
    return check_block(reader, read_big_endian(reader, width));
}

/* Read a line's first `rows` rows, and say whether the last of them sends at this age. */
static bool read_rows(qaoi_reader *reader, uint32_t rows, uint32_t age_slots)
{
    bool sends = false;
    while (rows && has_bytes(reader)) {
        uint32_t code = read_number(reader);
        uint32_t count = code >> 2;
        if (!(code & 1)) { /* one threshold */
            sends = code && code >> 1 <= age_slots;
            rows--;
        } else if (code & 2) { /* switch points: each one that is passed turns the decision */
            uint32_t point = 0;
            for (sends = false; count && has_bytes(reader); count--) {
                point += read_number(reader);
                sends ^= point <= age_slots;
            }
            rows--;
        } else { /* more rows like the one before */
            rows -= count < rows ? count : rows;
        }
    }
    return sends;
}

static void rewind_page(const qaoi_reader *reader, qaoi_mark *mark)
{
    mark->offset = reader->page;
    mark->position = mark->lines_left = 0;
}

uint32_t qaoi_reader_line(qaoi_reader *reader)
{
    uint16_t wanted = (uint16_t)(reader->position % reader->table->span);
    qaoi_mark earlier, *mark = &reader->mark;
    if (!reader->page) {
        return 0;
    }
    if (wanted < mark->position) {
        rewind_page(reader, mark);
    }
    for (;;) {
        uint32_t code, count, distance = 0;
        uint16_t ahead = (uint16_t)(wanted - mark->position);
        reader->offset = mark->offset;
        if (mark->lines_left) {
            if (!ahead) {
                return mark->offset;
            }
            read_rows(reader, reader->plan->bucket, 0);
            mark->lines_left--;
            count = 1;
        } else if (!(code = read_number(reader))) {
            return 0;
        } else if (code & 1) { /* one position with a common line */
            if (!ahead) {
                reader->offset = reader->common;
                read_number(reader);
                for (count = code >> 1; count && has_bytes(reader); count--) {
                    read_rows(reader, reader->plan->bucket, 0);
                }
                return reader->offset;
            }
            count = 1;
        } else if ((code & 7) == 2) { /* new lines follow */
            mark->lines_left = (uint16_t)(code >> 3);
            count = 0;
        } else { /* silent positions, or the lines of earlier ones */
            count = code >> 2;
            if (code & 2) {
                count >>= 1;
                distance = read_number(reader);
            }
            if (ahead < count) {
                if (!distance || distance > mark->position) {
                    return 0;
                }
                /* A page reads only forwards, so look for the earlier position from its start. */
                wanted = (uint16_t)(mark->position - distance + ahead % distance);
                mark = &earlier;
                rewind_page(reader, mark);
                continue;
            }
        }
        mark->offset = reader->offset;
        mark->position = (uint16_t)(mark->position + count);
    }
}

void qaoi_reader_open(qaoi_reader *reader, const qaoi_plan_t *plan)
{
    reader->plan = plan;
    reader->table = 0;
    reader->damaged_page_number = NO_PAGE;
}

bool qaoi_reader_seek(qaoi_reader *reader, const qaoi_table_t *table, uint32_t position)
{
    uint32_t page_number = position / table->span;
    bool is_fallback = table == &reader->plan->fallback;
    if (!is_fallback && page_number == reader->damaged_page_number) {
        return false;
    }
    if (table != reader->table || page_number != reader->position / table->span) {
        if (table != reader->table) {
            reader->table = table;
            reader->common = follow_index(reader, 0);
        }
        reader->page = reader->common ? follow_index(reader, page_number + 1) : 0;
        rewind_page(reader, &reader->mark);
    }
    reader->position = position;
    if (!reader->page && !is_fallback) {
        reader->damaged_page_number = page_number;
    }
    return reader->page != 0;
}

bool qaoi_reader_sends(qaoi_reader *reader, uint32_t line, uint32_t age_slots, uint16_t tokens)
{
    reader->offset = line;
    return line && read_rows(reader, tokens, age_slots);
}
