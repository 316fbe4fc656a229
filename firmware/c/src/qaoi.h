/* qaoi's schedule: when to wake, and whether to send. You keep the clock, sleep, radio and storage.
 *
 *     if (qaoi_is_due(&state, &qaoi_plan, now)) {
 *         qaoi_spend(&state, &qaoi_plan, now);            (then save the state)
 *         bool ok = send_once();
 *         qaoi_settle(&state, &qaoi_plan, now, ok ? QAOI_DELIVERED : QAOI_LOST);    (save again)
 *     }
 *     sleep_until(qaoi_next_wake(&state, &qaoi_plan, now));
 *
 * Times are Unix seconds. Every function but qaoi_start checks the state first, and replaces one
 * that is damaged, blank or of another plan by one with an empty bucket. There is no other
 * memory, so two states never disturb each other. Do not use one state in an interrupt too. */

#ifndef QAOI_H
#define QAOI_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Plain data, to keep across sleep and resets. You may read `age_slots` and `tokens`, which are
 * as of the last call. Write nothing: it would count as damage. */
typedef struct {
    uint32_t plan_tag;
    uint32_t time_s;         /* of the last call; a guess while the time is lost */
    uint32_t clock_s;        /* what the caller's clock showed then */
    uint32_t age_slots;      /* of the last delivery, which is 0 in its own slot */
    int32_t tokens;          /* negative while some are owed */
    uint32_t unpaid_tokens;  /* of time that a clock took back, beyond one bucket */
    uint32_t room_tokens;    /* the most that time which passed unseen can have added */
    uint32_t doubt;          /* the plan's misses, less its hits */
    uint32_t failure_debt_s; /* each failed attempt adds to it, and time wears it off */
    uint32_t hold_s;         /* until the slot of the last attempt is over */
    uint8_t format;
    uint8_t attempts; /* modulo the plan's probe_every */
    uint16_t flags;
    uint32_t crc;
} qaoi_state;

typedef enum {
    QAOI_LOST,      /* no network, or no acknowledgement */
    QAOI_DELIVERED, /* the gateway has the message */
    QAOI_UNKNOWN,   /* it may have arrived; any other value counts as this */
    QAOI_UNSENT     /* the radio failed before anything could leave */
} qaoi_outcome;

/* The bits of qaoi_status. */
#define QAOI_ON_FALLBACK 1u  /* for the next two reasons, outside the plan's dates, or by damage */
#define QAOI_TIME_LOST 2u    /* from qaoi_lose_time until qaoi_set_time */
#define QAOI_PLAN_DOUBTED 4u /* the plan's attempts fail too often: check clock and antenna */
#define QAOI_STATE_LOST 8u   /* the state was replaced, and nothing has been delivered since */

/* The next two types are filled in by qaoi_plan.c. Their fields are not public. */
typedef struct {
    uint32_t start; /* among the plan's bytes */
    uint32_t bytes;
    uint32_t stamp; /* seeds its CRCs */
    uint16_t span;  /* positions in a page */
    uint8_t width;  /* bytes of a length or an offset */
} qaoi_table_t;

typedef struct {
    uint8_t (*read)(uint32_t offset); /* one of the plan's bytes */
    uint32_t tag;
    /* Slots are numbered from 1970, so that none is negative: slot n starts at
     * n * slot_s - lead_s. */
    uint32_t slot_s, lead_s;
    uint32_t first_slot, slots; /* a plan of 0 slots never expires */
    uint32_t period_slots;
    uint32_t rate_tokens, rate_slots; /* that many tokens arrive in that many slots */
    uint16_t bucket;
    bool loss_is_free;
    uint8_t probe_every;
    uint32_t doubt_miss, doubt_hit, doubt_limit;
    uint32_t failure_s, failure_budget_s;
    uint32_t fallback_period_s;
    /* The wall clock's changes, among the plan's bytes. Each is two words of four
     * bytes: the slot from which it holds, and the seconds that it adds. */
    uint32_t shifts_start, shifts;
    qaoi_table_t table, fallback;
} qaoi_plan_t;

/* Begin with a full bucket. Call it once in a node's life, and not at every boot. */
void qaoi_start(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s);

/* Whether to send now. After qaoi_spend it is false for the rest of the slot. */
bool qaoi_is_due(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s);

/* Take a token, before the radio is used; then save the state, so that a reset cannot hide the
 * attempt. For an alarm, call it though nothing is due: the bucket may run into debt. */
void qaoi_spend(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s);

/* Say how the attempt went. If qaoi_spend was not called for it, this does so. */
void qaoi_settle(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s, qaoi_outcome outcome);

/* The start of a later slot, by your clock. Nothing is due in the slots between. */
uint32_t qaoi_next_wake(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s);

/* Report the tokens harvested since the last report. From the first report on, even of 0, none
 * come steadily. */
void qaoi_harvest(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s, uint16_t tokens);

/* Your clock still counts seconds, but no longer tells the time. The fallback takes over. */
void qaoi_lose_time(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s);

/* Your clock shows `now_s`, and you are about to set it to `true_s`. */
void qaoi_set_time(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s, uint32_t true_s);

/* The bits above that hold now; 0 if all is well. */
uint8_t qaoi_status(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s);

#ifdef __cplusplus
}
#endif

#endif
