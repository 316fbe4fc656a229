/* A threshold table, read where it lies: no page is copied to RAM. Not a public interface.
 * qaoi's docs/internals/table-format.md gives the format. */

#ifndef QAOI_TABLE_H
#define QAOI_TABLE_H

#include "qaoi.h"

/* The stack stays under 200 bytes only if the frames on the way to a table's bytes are few and
 * small, so the compiler is told which functions to merge. */
#ifdef __GNUC__
#define QAOI_INLINE __attribute__((always_inline)) inline
#define QAOI_NO_INLINE __attribute__((noinline))
#else
#define QAOI_INLINE
#define QAOI_NO_INLINE
#endif

/* A place in a page, from which a search can go on. */
typedef struct {
    uint32_t offset;
    uint16_t position;   /* within the page */
    uint16_t lines_left; /* of a run of new lines; 0 between runs */
} qaoi_mark;

/* Offsets count from the table's start. No data lies at 0, so that stands for "none". */
typedef struct {
    const qaoi_plan_t *plan;
    const qaoi_table_t *table;
    uint32_t offset;   /* of the next byte to read */
    uint32_t position; /* the one last sought */
    uint32_t page;     /* 0 if it is damaged */
    uint32_t common;   /* the lines that many pages use; 0 if they are damaged */
    qaoi_mark mark;    /* so that a search through time reads each page once */
    uint32_t damaged_page_number; /* of the plan's own table, so that it is checked only once */
} qaoi_reader;

void qaoi_reader_open(qaoi_reader *reader, const qaoi_plan_t *plan);

/* Go to a position in one of the plan's tables. False if a block that it needs fails its CRC. */
bool qaoi_reader_seek(qaoi_reader *reader, const qaoi_table_t *table, uint32_t position);

/* The offset of that position's line, or 0 if it never sends or is damaged. */
uint32_t qaoi_reader_line(qaoi_reader *reader);

/* A line's decision, for 1 token up to a full bucket. */
bool qaoi_reader_sends(qaoi_reader *reader, uint32_t line, uint32_t age_slots, uint16_t tokens);

/* One byte more of a CRC-32, without the inversions at its start and end. */
uint32_t qaoi_crc_step(uint32_t crc, uint8_t byte);

#endif
