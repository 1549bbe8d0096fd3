/* Who may upload by a POST form, whose signature is in its body and covers a policy.
 *
 * The owner's form goes on unchanged, and the origin enforces its policy. A [client]'s key means
 * nothing to the origin, so we enforce the policy and the grants, then replace the fields with ones
 * that we have signed. The new policy allows exactly those fields, and leaves the origin to check
 * the length of the file. */
#pragma once

#include "daemon/settings/settings.h"
#include "http/headers.h"
#include "http/s3/refusal.h"

/* Zero it before its use. */
struct form {
    /* For a [client]'s form, `fields` replaces the first `replaced` bytes of the body. */
    size_t replaced;
    struct buffer fields;
    struct buffer key;          /* in the owner's form, only as most origins would read it */
    struct buffer subject;      /* the field that a refusal is about, if any */
    struct text unknown_key_id; /* in the body; absent unless it was refused for its key */
};

/* `body` may be cut off anywhere in the file, which is the last field that counts. */
const struct refusal *form_check(struct form *form, const struct origin_settings *origin,
                                 struct text bucket, const struct headers *headers,
                                 struct text body);

void form_free(struct form *form);
