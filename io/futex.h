/* Lets other processes wake this one's event loop through a word of shared memory. */
#pragma once

#include <stdatomic.h>

#include "io/base.h"

/* Runs `woken` in the loop after each futex_signal() on `word`; signals in a burst count as one.
 * The ring waits on the word itself from kernel 6.7, and before that a thread does. Call it once.
 */
void futex_watch(_Atomic uint32_t *word, void (*woken)(void));

/* Makes no system call while an earlier signal is still unseen. */
void futex_signal(_Atomic uint32_t *word);

/* For after a process has died, perhaps halfway through futex_signal(). */
void futex_signal_anew(_Atomic uint32_t *word);
