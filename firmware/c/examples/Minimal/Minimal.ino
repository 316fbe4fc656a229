// The least that a sketch needs. It has no radio: it plays the plan's first ten attempts at once,
// and prints when each would be made.

#include <qaoi.h>
#include <qaoi_plan.h>

qaoi_state state;

bool sendOnce(uint32_t now) {
  Serial.print(F("send at Unix time "));
  Serial.println(now);
  return true;
}

void setup() {
  Serial.begin(9600);
  while (!Serial) {}

  uint32_t now = QAOI_VALID_FROM_S;
  qaoi_start(&state, &qaoi_plan, now);
  for (int attempts = 0; attempts < 10;) {
    if (qaoi_is_due(&state, &qaoi_plan, now)) {
      qaoi_spend(&state, &qaoi_plan, now);
      bool ok = sendOnce(now);
      qaoi_settle(&state, &qaoi_plan, now, ok ? QAOI_DELIVERED : QAOI_LOST);
      attempts++;
    }
    now = qaoi_next_wake(&state, &qaoi_plan, now);  // A real node sleeps until then.
  }
}

void loop() {}
