// A whole node: a RockBLOCK 9602 or 9603 on Serial1, with SparkFun's IridiumSBD library 3.1
// ("IridiumSBDi2c"). It makes one attempt in each slot that is due, and takes the time from the
// network, so it needs no RTC. It has never run on a real board or modem.
//
// Put your own code in readSensor and sleepUntil; on a chip without EEPROM, in save and load too.

#include <IridiumSBD.h>
#include <qaoi.h>
#include <qaoi_plan.h>
#include <time.h>
#ifdef __AVR__
#include <EEPROM.h>
#endif

static_assert(QAOI_SLOT_S >= 60, "an attempt can take a minute: use slots of 60s or more");

const int MODEM_SLEEP_PIN = 4;
const uint32_t NETWORK_WAIT_MS = 25000;  // From power-on, which takes the modem about 10 s.
const int SESSION_S = 20;
// Listening costs no token, but it costs charge, so the pauses double while nothing is heard.
const uint32_t FIRST_LISTEN_PAUSE_S = 120, LONGEST_LISTEN_PAUSE_S = 6 * 3600UL;

IridiumSBD modem(Serial1, MODEM_SLEEP_PIN);
qaoi_state state;
uint32_t clockS, clockMs;  // The time, and what millis() showed at that second.
uint32_t nextListenS, listenPauseS = FIRST_LISTEN_PAUSE_S;

uint16_t readSensor() {
  return analogRead(A0);
}

// millis() counts only as well as the board's oscillator. With an RTC, read and set that here.
uint32_t now() {
  uint32_t seconds = (millis() - clockMs) / 1000;
  clockMs += seconds * 1000;
  return clockS += seconds;
}

void setClock(uint32_t unixS) {
  clockS = unixS;
  clockMs = millis();
}

// This only waits. A real sleep must leave now() right.
void sleepUntil(uint32_t unixS) {
  while (now() < unixS) delay(250);
}

// Without a store, each boot starts with an empty bucket, which is safe. An EEPROM cell lasts
// 100,000 writes: 17 years at 8 attempts a day, with two writes for each.
void save() {
#ifdef __AVR__
  EEPROM.put(0, state);
#endif
}

void load() {
#ifdef __AVR__
  EEPROM.get(0, state);
#endif
}

// By hand, since mktime counts from 2000 on AVR. This holds from 1970 to 2099.
uint32_t unixSeconds(const struct tm &utc) {
  uint32_t years = utc.tm_year - 70;
  uint32_t days = years * 365 + (years + 1) / 4 + utc.tm_yday;
  return ((days * 24 + utc.tm_hour) * 60 + utc.tm_min) * 60 + utc.tm_sec;
}

// Switch the modem on and wait for the network. ISBD_SUCCESS means that the clock has been set.
int findNetwork() {
  uint32_t startMs = millis();
  int result = modem.begin();
  if (result != ISBD_SUCCESS) return result;
  struct tm utc = {};
  while ((result = modem.getSystemTime(utc)) == ISBD_NO_NETWORK) {
    if (millis() - startMs >= NETWORK_WAIT_MS) break;
    delay(1000);
  }
  if (result == ISBD_SUCCESS) {
    qaoi_set_time(&state, &qaoi_plan, now(), unixSeconds(utc));
    setClock(unixSeconds(utc));
  }
  return result;
}

qaoi_outcome sendOnce() {
  int result = findNetwork();
  if (result != ISBD_SUCCESS) return result == ISBD_NO_NETWORK ? QAOI_LOST : QAOI_UNSENT;

  uint16_t reading = readSensor();
  uint8_t message[] = {qaoi_status(&state, &qaoi_plan, now()), highByte(reading), lowByte(reading)};
  switch (modem.sendSBDBinary(message, sizeof message)) {
    case ISBD_SUCCESS: return QAOI_DELIVERED;
    case ISBD_SENDRECEIVE_TIMEOUT: return QAOI_LOST;  // The one session failed.
    case ISBD_SBDIX_FATAL_ERROR: return QAOI_UNSENT;
    default: return QAOI_UNKNOWN;
  }
}

void setup() {
  Serial1.begin(19200);
  modem.setPowerProfile(IridiumSBD::DEFAULT_POWER_PROFILE);
  modem.adjustStartupTimeout(15);
  modem.adjustSBDSessionTimeout(SESSION_S);
  // The library would retry for 300 s. Retrying is the plan's decision, so allow one session.
  // If that fails, the library still waits 10 s before it returns.
  modem.adjustSendReceiveTimeout(1);

  // A blank store gives an empty bucket, so qaoi_start is not needed.
  load();
  qaoi_lose_time(&state, &qaoi_plan, now());
}

void loop() {
  // Read once: a slot that began between qaoi_is_due and qaoi_next_wake would be slept through.
  uint32_t nowS = now();
  bool isTimeLost = qaoi_status(&state, &qaoi_plan, nowS) & QAOI_TIME_LOST;

  if (isTimeLost && nowS >= nextListenS) {
    findNetwork();
    modem.sleep();
    nextListenS = now() + listenPauseS;
    listenPauseS = min(2 * listenPauseS, LONGEST_LISTEN_PAUSE_S);
  } else if (qaoi_is_due(&state, &qaoi_plan, nowS)) {  // For an alarm, add: || isRiverHigh()
    qaoi_spend(&state, &qaoi_plan, nowS);
    save();
    qaoi_outcome outcome = sendOnce();
    modem.sleep();
    qaoi_settle(&state, &qaoi_plan, now(), outcome);
    save();
  } else {
    uint32_t wakeS = qaoi_next_wake(&state, &qaoi_plan, nowS);
    sleepUntil(isTimeLost && nextListenS < wakeS ? nextListenS : wakeS);
  }
}
