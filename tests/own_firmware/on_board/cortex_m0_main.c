/* Plays the script in script.h on QEMU's micro:bit, and prints through semihosting. */

#include <stddef.h>
#include <stdint.h>

#define SYS_WRITEC 3
#define SYS_EXIT 0x18
#define APPLICATION_EXIT 0x20026

void play(int (*get)(void), void (*put)(char));

static const uint8_t script[] = {
#include "script.h"
};
static uint32_t played; /* QEMU's RAM starts as zeros, and no variable starts otherwise. */

static void semihost(uintptr_t operation, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static int get(void)
{
    return played < sizeof script ? script[played++] : -1;
}

static void put(char character)
{
    semihost(SYS_WRITEC, (uintptr_t)&character);
}

/* For the player's copy of the plan. The library itself calls nothing of the kind. */
void *memcpy(void *to, const void *from, size_t bytes)
{
    while (bytes--) {
        ((volatile uint8_t *)to)[bytes] = ((const uint8_t *)from)[bytes];
    }
    return to;
}

void reset(void)
{
    play(get, put);
    semihost(SYS_EXIT, APPLICATION_EXIT);
}

/* The top of the stack, then where a reset leads. */
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20004000,
    reset,
};
