/* A browser's upload by POST, whose signature is in a form and covers a policy. Pure.
 *
 * The form goes on without our signature, and the origin enforces the policy. The check here is
 * only that the origin's own key pair signed it, since a stranger may neither write nor have a
 * bucket invalidated. */
#pragma once

#include "daemon/credentials/keyring.h"
#include "http/s3/refusal.h"

/* `body` may be cut off anywhere in the file, which is the last field that counts. */
const struct refusal *form_check(const struct key *key, struct text bucket,
                                 struct text content_type, struct text body);
