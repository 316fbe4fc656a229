/* The schedule of qaoi's MicroPython node (qaoi_node/schedule.py, with standalone.py around it),
 * decision for decision. All arithmetic is in 32 bits, whatever the size of an int. */

#include "qaoi.h"

#include "qaoi_table.h"

#define STATE_FORMAT 1u

/* The state's flags, beside the public ones. */
#define HARVESTS 16u    /* tokens are reported, and do not come steadily */
#define IS_SPENT 32u    /* an attempt waits to be settled */
#define WAS_PLANNED 64u /* and the plan asked for it, so it was promised a network */

#define MAX_AGE_SLOTS (UINT32_C(1) << 28)
#define MAX_COUNT (INT32_C(1) << 29) /* of tokens, and of seconds of failure debt */
#define LONGEST_HOLD_S UINT32_C(86400)
#define LONGEST_SLEEP_S UINT32_C(31622400) /* 366 days */
#define LAST_S UINT32_C(0xFFFFFFFF)
#define LOOKAHEAD_STEPS 5000u /* bounds the time that one search for a wake-up takes */

/* A compiler that pads the state would break its CRC, and stops here. */
typedef char state_has_no_padding[sizeof(qaoi_state) == 48 ? 1 : -1];

/* Arithmetic. */

static uint32_t least(uint32_t a, uint32_t b)
{
    return a < b ? a : b;
}

static uint32_t less_or_0(uint32_t a, uint32_t b)
{
    return a > b ? a - b : 0;
}

static uint32_t sum_up_to(uint32_t a, uint32_t b, uint32_t most)
{
    return a < most && b < most - a ? a + b : most;
}

/* (a * b + *rest) / divisor, leaving the remainder in *rest, without 64-bit arithmetic.
 * It needs b <= divisor <= 2^31, and *rest < divisor. */
static uint32_t multiply_divide(uint32_t a, uint32_t b, uint32_t divisor, uint32_t *rest)
{
    uint32_t quotient = 0, b_quotient = 0;
    for (; a; a >>= 1) {
        if (b >= divisor) {
            b -= divisor;
            b_quotient++;
        }
        if (a & 1) {
            quotient += b_quotient;
            *rest += b;
            if (*rest >= divisor) {
                *rest -= divisor;
                quotient++;
            }
        }
        b <<= 1;
        b_quotient <<= 1;
    }
    return quotient;
}

/* Slots. */

static uint32_t seconds_into_slot(const qaoi_plan_t *plan, uint32_t time_s)
{
    return (time_s % plan->slot_s + plan->lead_s) % plan->slot_s;
}

static uint32_t slot_at(const qaoi_plan_t *plan, uint32_t time_s)
{
    return time_s / plan->slot_s + (time_s % plan->slot_s + plan->lead_s >= plan->slot_s);
}

/* Slots since the plan's first, modulo `period`. It counts on backwards before the first. */
static uint32_t phase(const qaoi_plan_t *plan, uint32_t slot, uint32_t period)
{
    if (slot < plan->first_slot) {
        return period - 1 - (plan->first_slot - 1 - slot) % period;
    }
    return (slot - plan->first_slot) % period;
}

/* The bucket. */

/* The steady tokens that arrive in that many slots after `slot`. */
static uint32_t steady_tokens(const qaoi_plan_t *plan, uint32_t slot, uint32_t slots)
{
    uint32_t earned = 0; /* the part of the next token, in 1/rate_slots */
    uint32_t since_whole = phase(plan, slot, plan->rate_slots);
    multiply_divide(since_whole, plan->rate_tokens, plan->rate_slots, &earned);
    return multiply_divide(slots, plan->rate_tokens, plan->rate_slots, &earned);
}

static void add_tokens(qaoi_state *state, const qaoi_plan_t *plan, int32_t tokens)
{
    tokens += state->tokens;
    tokens = tokens > -MAX_COUNT ? tokens : -MAX_COUNT;
    state->tokens = tokens < plan->bucket ? tokens : plan->bucket;
}

/* The time. */

/* Going forward earns up to `most` tokens. A clock that goes back pays for that time, but no
 * more than the bucket that it can have gained. If it leaps forward again, it earns only that. */
static void move_to(qaoi_state *state, const qaoi_plan_t *plan, uint32_t time_s, uint32_t most)
{
    uint32_t from = slot_at(plan, state->time_s), to = slot_at(plan, time_s);
    uint32_t slots = to < from ? from - to : to - from;
    uint32_t tokens = 0, excess;
    if (!(state->flags & HARVESTS)) {
        tokens = least(steady_tokens(plan, least(from, to), slots), to < from ? MAX_COUNT : most);
    }
    excess = less_or_0(tokens, plan->bucket);
    state->time_s = time_s;
    if (to < from) {
        state->age_slots = less_or_0(state->age_slots, slots);
        state->unpaid_tokens = sum_up_to(state->unpaid_tokens, excess, MAX_COUNT);
        add_tokens(state, plan, -(int32_t)(tokens - excess));
    } else {
        excess = least(excess, state->unpaid_tokens);
        state->age_slots = sum_up_to(state->age_slots, slots, MAX_AGE_SLOTS);
        state->unpaid_tokens -= excess;
        add_tokens(state, plan, (int32_t)(tokens - excess));
    }
}

static void wear_off(qaoi_state *state, uint32_t passed_s)
{
    state->failure_debt_s = less_or_0(state->failure_debt_s, passed_s);
    state->hold_s = less_or_0(state->hold_s, passed_s);
}

static uint32_t room(const qaoi_state *state, const qaoi_plan_t *plan)
{
    return (uint32_t)(plan->bucket - state->tokens);
}

static void advance(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    uint32_t passed_s = less_or_0(now_s, state->clock_s);
    bool is_seen = now_s != state->time_s;
    state->clock_s = now_s;
    if (state->flags & QAOI_TIME_LOST) {
        /* No sleep is that long: the clock was set, or reset to something else. */
        if (passed_s > least(LONGEST_SLEEP_S, LAST_S - state->time_s)) {
            passed_s = 0;
        }
        now_s = state->time_s + passed_s;
        is_seen = false;
    }
    wear_off(state, passed_s);
    move_to(state, plan, now_s, MAX_COUNT);
    /* Tokens of unseen time that met a full bucket were lost, though it is emptied later. */
    state->room_tokens = is_seen ? room(state, plan) : least(state->room_tokens, room(state, plan));
}

/* The state. */

static uint32_t crc_of(const qaoi_state *state)
{
    const uint8_t *byte = (const uint8_t *)state;
    uint32_t crc = ~UINT32_C(0);
    while (byte != (const uint8_t *)&state->crc) {
        crc = qaoi_crc_step(crc, *byte++);
    }
    return ~crc;
}

static void seal(qaoi_state *state)
{
    state->crc = crc_of(state);
}

static void clear_flags(qaoi_state *state, uint16_t flags)
{
    state->flags &= (uint16_t)~flags;
}

void qaoi_start(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    state->plan_tag = plan->tag;
    state->time_s = state->clock_s = now_s;
    state->age_slots = 1;
    state->tokens = plan->bucket;
    state->unpaid_tokens = state->room_tokens = 0;
    state->doubt = state->failure_debt_s = state->hold_s = 0;
    state->format = STATE_FORMAT;
    state->attempts = 0;
    state->flags = 0;
    seal(state);
}

static bool is_whole(const qaoi_state *state)
{
    /* Should damage ever pass the CRC, these ranges still keep every sum within 32 bits. */
    return state->crc == crc_of(state) && state->format == STATE_FORMAT &&
           state->tokens >= -MAX_COUNT && state->failure_debt_s <= MAX_COUNT &&
           state->hold_s <= LONGEST_HOLD_S;
}

/* Without a state that can be trusted, take the data for old and the bucket for empty. That of
 * another plan leaves its debt, and what it knew of the caller's clock and harvest. */
static void check(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    int32_t tokens = 0;
    uint16_t flags = 0;
    if (is_whole(state)) {
        if (state->plan_tag == plan->tag && state->tokens <= plan->bucket) {
            return;
        }
        tokens = state->tokens < 0 ? state->tokens : 0;
        flags = state->flags & (QAOI_TIME_LOST | HARVESTS);
    }
    qaoi_start(state, plan, now_s);
    state->age_slots = MAX_AGE_SLOTS;
    state->tokens = tokens;
    state->flags = flags | QAOI_STATE_LOST;
}

static void check_and_advance(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    check(state, plan, now_s);
    advance(state, plan, now_s);
}

/* The tables. */

static uint32_t read_shift_word(const qaoi_plan_t *plan, uint32_t number)
{
    uint32_t value = 0, offset = plan->shifts_start + 4 * number, end = offset + 4;
    while (offset < end) {
        value = value << 8 | plan->read(offset++);
    }
    return value;
}

/* The slot's time in the cycle of the queries, which follows the wall clock. */
static QAOI_NO_INLINE uint32_t fallback_position(const qaoi_plan_t *plan, uint32_t slot)
{
    uint32_t shift = 0, end = plan->shifts, cycle_s;
    while (end - shift > 1) { /* Find the last shift that has begun, or else the first. */
        uint32_t middle = (shift + end) / 2;
        if (read_shift_word(plan, 2 * middle) <= slot) {
            shift = middle;
        } else {
            end = middle;
        }
    }
    cycle_s = read_shift_word(plan, 2 * shift + 1) % plan->fallback_period_s;
    slot = phase(plan, slot, plan->fallback_period_s);
    multiply_divide(slot, plan->slot_s, plan->fallback_period_s, &cycle_s);
    return cycle_s / plan->slot_s;
}

/* Seek the slot in the plan's table if that holds and is whole, and else in the fallback's. */
static void look_up(qaoi_reader *reader, const qaoi_state *state, uint32_t slot)
{
    const qaoi_plan_t *plan = reader->plan;
    /* A doubted plan still gets one attempt in a few, to see whether it works again. */
    bool avoids_plan = (state->flags & QAOI_TIME_LOST) ||
                       ((state->flags & QAOI_PLAN_DOUBTED) && state->attempts);
    bool is_covered =
        !plan->slots || (slot >= plan->first_slot && slot - plan->first_slot < plan->slots);
    if (avoids_plan || !is_covered ||
        !qaoi_reader_seek(reader, &plan->table, phase(plan, slot, plan->period_slots))) {
        qaoi_reader_seek(reader, &plan->fallback, fallback_position(plan, slot));
    }
}

static QAOI_INLINE bool sends(qaoi_reader *reader, uint32_t line, uint32_t age_slots,
                              int32_t tokens)
{
    if (!reader->page) { /* With no table left, spend what would overflow. */
        return tokens == reader->plan->bucket;
    }
    return tokens > 0 && qaoi_reader_sends(reader, line, age_slots, (uint16_t)tokens);
}

/* What the tables say of the present slot. */
#define ON_PLAN 1u
#define SENDS 2u

static uint8_t consult(const qaoi_state *state, const qaoi_plan_t *plan)
{
    qaoi_reader reader;
    uint8_t answer;
    qaoi_reader_open(&reader, plan);
    look_up(&reader, state, slot_at(plan, state->time_s));
    answer = sends(&reader, qaoi_reader_line(&reader), state->age_slots, state->tokens) ? SENDS : 0;
    return reader.table == &plan->table ? answer | ON_PLAN : answer;
}

/* Attempts. */

/* Until the radio may be used: after an attempt, or after more failures than are budgeted. */
static uint32_t wait_s(const qaoi_state *state, const qaoi_plan_t *plan)
{
    uint32_t over_s = less_or_0(state->failure_debt_s, plan->failure_budget_s);
    return over_s > state->hold_s ? over_s : state->hold_s;
}

bool qaoi_is_due(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    check_and_advance(state, plan, now_s);
    seal(state);
    return !wait_s(state, plan) && (consult(state, plan) & SENDS);
}

/* The hold after an attempt. */
static uint32_t rest_of_slot_s(const qaoi_state *state, const qaoi_plan_t *plan)
{
    return least(plan->slot_s - seconds_into_slot(plan, state->time_s), LONGEST_HOLD_S);
}

static void spend(qaoi_state *state, const qaoi_plan_t *plan, uint8_t answer)
{
    uint32_t rest_s = rest_of_slot_s(state, plan);
    state->hold_s = rest_s > state->hold_s ? rest_s : state->hold_s;
    clear_flags(state, WAS_PLANNED);
    state->flags |= answer == (ON_PLAN | SENDS) ? IS_SPENT | WAS_PLANNED : IS_SPENT;
    add_tokens(state, plan, -1);
    state->room_tokens += !(state->flags & QAOI_TIME_LOST);
    state->attempts = (uint8_t)((state->attempts + 1u) % plan->probe_every);
    /* It counts as failed until it is settled, so that a reset cannot hide a failure. */
    state->failure_debt_s = sum_up_to(state->failure_debt_s, plan->failure_s, MAX_COUNT);
}

void qaoi_spend(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    check_and_advance(state, plan, now_s);
    spend(state, plan, consult(state, plan));
    seal(state);
}

/* A cumulative sum of misses, less hits. The plan is doubted from its limit until it is 0. */
static void watch_plan(qaoi_state *state, const qaoi_plan_t *plan, bool is_hit)
{
    state->doubt = is_hit ? less_or_0(state->doubt, plan->doubt_hit)
                          : sum_up_to(state->doubt, plan->doubt_miss, plan->doubt_limit);
    if (!state->doubt) {
        clear_flags(state, QAOI_PLAN_DOUBTED);
    } else if (state->doubt == plan->doubt_limit) {
        state->flags |= QAOI_PLAN_DOUBTED;
    }
}

void qaoi_settle(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s, qaoi_outcome outcome)
{
    check(state, plan, now_s);
    if (!(state->flags & IS_SPENT)) {
        advance(state, plan, now_s);
        spend(state, plan, consult(state, plan));
    }
    if (outcome == QAOI_DELIVERED) {
        state->age_slots = 0;
        state->failure_debt_s = less_or_0(state->failure_debt_s, plan->failure_s);
        clear_flags(state, QAOI_STATE_LOST);
    } else if (plan->loss_is_free && (outcome == QAOI_LOST || outcome == QAOI_UNSENT)) {
        add_tokens(state, plan, 1);
    }
    /* A radio that failed says nothing of the sky. */
    if ((state->flags & WAS_PLANNED) && (outcome == QAOI_DELIVERED || outcome == QAOI_LOST)) {
        watch_plan(state, plan, outcome == QAOI_DELIVERED);
    }
    clear_flags(state, IS_SPENT | WAS_PLANNED);
    advance(state, plan, now_s);
    seal(state);
}

/* The most tokens that the bucket can hold that many slots from now. */
static QAOI_NO_INLINE int32_t most_tokens(const qaoi_state *state, const qaoi_plan_t *plan,
                                          uint32_t slots)
{
    uint32_t arrived =
        state->flags & HARVESTS ? slots : steady_tokens(plan, slot_at(plan, state->time_s), slots);
    int32_t tokens = state->tokens + (int32_t)least(arrived, 2 * MAX_COUNT);
    return tokens < plan->bucket ? tokens : plan->bucket;
}

uint32_t qaoi_next_wake(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    qaoi_reader reader;
    uint32_t slots, ahead_s;
    int32_t most = 0;
    uint16_t steps = 0;
    bool is_found = false;
    check_and_advance(state, plan, now_s);
    seal(state);
    qaoi_reader_open(&reader, plan);
    ahead_s = seconds_into_slot(plan, state->time_s) + less_or_0(wait_s(state, plan), 1);
    slots = ahead_s / plan->slot_s;
    while (!is_found && steps < LOOKAHEAD_STEPS) {
        int32_t tokens;
        uint32_t line;
        slots++;
        tokens = most = most < plan->bucket ? most_tokens(state, plan, slots) : most;
        steps++; /* One for the slot, one for its line, and one for each further row. */
        if (most < 1 || ++steps >= LOOKAHEAD_STEPS) {
            continue;
        }
        look_up(&reader, state, slot_at(plan, state->time_s) + slots);
        line = qaoi_reader_line(&reader);
        if (line && (state->flags & HARVESTS)) { /* It may bring nothing, or a token a slot. */
            tokens = state->tokens > 1 ? state->tokens : 1;
            steps = (uint16_t)(steps + (most - tokens));
        }
        for (; !is_found && tokens <= most; tokens++) {
            uint32_t age_slots = sum_up_to(state->age_slots, slots, MAX_AGE_SLOTS);
            is_found = sends(&reader, line, age_slots, tokens);
        }
    }
    ahead_s = slots * plan->slot_s - seconds_into_slot(plan, state->time_s);
    return sum_up_to(state->clock_s, ahead_s, LAST_S);
}

/* What else the caller knows. */

void qaoi_harvest(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s, uint16_t tokens)
{
    check(state, plan, now_s);
    state->flags |= HARVESTS;
    advance(state, plan, now_s);
    add_tokens(state, plan, tokens);
    seal(state);
}

void qaoi_lose_time(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    check(state, plan, now_s);
    if (!(state->flags & QAOI_TIME_LOST)) {
        state->flags |= QAOI_TIME_LOST;
        state->clock_s = now_s;
    }
    advance(state, plan, now_s);
    seal(state);
}

void qaoi_set_time(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s, uint32_t true_s)
{
    uint32_t behind_s, ahead_s;
    bool ends_with_slot;
    check_and_advance(state, plan, now_s);
    ends_with_slot = state->hold_s && state->hold_s <= rest_of_slot_s(state, plan);
    behind_s = less_or_0(true_s, state->time_s);
    ahead_s = less_or_0(state->time_s, true_s);
    if (state->flags & QAOI_TIME_LOST) { /* The time that the clock missed was as a sleep. */
        wear_off(state, behind_s);
        ends_with_slot = false;
    } else if (behind_s + ahead_s >= (plan->slot_s + 1) / 2) {
        state->doubt = 0; /* The clock was to blame, and not the plan. */
        clear_flags(state, QAOI_PLAN_DOUBTED);
    }
    clear_flags(state, QAOI_TIME_LOST);
    move_to(state, plan, true_s, least(state->room_tokens, MAX_COUNT));
    if (ends_with_slot) { /* Else the hold could reach into the slot of a retry. */
        state->hold_s = rest_of_slot_s(state, plan);
    }
    state->clock_s = true_s;
    state->room_tokens = room(state, plan);
    seal(state);
}

uint8_t qaoi_status(qaoi_state *state, const qaoi_plan_t *plan, uint32_t now_s)
{
    uint8_t status;
    check_and_advance(state, plan, now_s);
    seal(state);
    status = state->flags & (QAOI_TIME_LOST | QAOI_PLAN_DOUBTED | QAOI_STATE_LOST);
    return consult(state, plan) & ON_PLAN ? status : (uint8_t)(status | QAOI_ON_FALLBACK);
}
