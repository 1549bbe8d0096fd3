/* Runs a command for names that may be keys or prefixes. An argument that turns out to be no key is
 * tried again as a folder, and then as a bare prefix. */
#pragma once

#include "tools/ctl/talk.h"

enum guess_round {
    GUESS_AS_GIVEN,
    GUESS_FOLDER,
    GUESS_PREFIX
};

struct guess {
    struct talk talk; /* the caller sets all but `names` and `reads_input` */
    enum guess_round round;
    struct names next;
};

/* As talk_run(). */
bool guess_run(struct guess *guess);

/* For an "absent" event. True if the name will be tried again in another form. */
bool guess_again(struct guess *guess, const struct name *name);

/* The name as the user gave it. It borrows from `name`. */
struct name guess_original(const struct guess *guess, const struct name *name);
