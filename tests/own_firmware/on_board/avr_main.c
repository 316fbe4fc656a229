/* Plays the script in script.h under simavr, which prints what the first UART sends. */

#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>

void play(int (*get)(void), void (*put)(char));

/* Read as a sketch reads its constants: this fails if the plan pushes it past 64 KB. */
static const uint8_t script[] PROGMEM = {
#include "script.h"
};
static uint16_t played;

static int get(void)
{
    return played < sizeof script ? pgm_read_byte(&script[played++]) : -1;
}

static void put(char character)
{
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = (uint8_t)character;
}

int main(void)
{
    UCSR0B = _BV(TXEN0);
    play(get, put);
    cli();
    sleep_mode(); /* With interrupts off, simavr ends. */
    return 0;
}
