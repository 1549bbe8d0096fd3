/* Why something failed, in words for an operator. */
#pragma once

#include "daemon/settings/settings.h"

/* Appends the status, code and message of a failure (failure.h). */
void reason_write(struct buffer *out, struct text failure);

/* Why the daemon cannot ask this origin on its own behalf, or NULL. */
const char *reason_against_asking(const struct origin_settings *origin);
