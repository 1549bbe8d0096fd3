/* Who sent a request: finds the key that it names, and checks its signature. */
#pragma once

#include "daemon/request/target.h"
#include "http/s3/signature.h"

#define CALLER_UNKNOWN_KEY                                                                    \
    "The access key id is neither the one that this cache uses for the origin nor that of a " \
    "[client]. Each session of a role has its own key: give this client a [client] section."

#define CALLER_VERSION_2_REFUSED                                                                \
    REFUSAL(                                                                                    \
        400, "InvalidRequest",                                                                  \
        "Signature Version 2 is turned off by server.signature_v2. Please use " SIGV4_ALGORITHM \
        ".")

/* Its texts point into the request and its target. The secret is valid for this turn of the loop.
 */
struct caller {
    enum {
        CALLER_ANONYMOUS,  /* unsigned or, with `anonymous = read`, signed with an unknown key */
        CALLER_CLIENT,     /* has the key pair of a [client] */
        CALLER_OWNER,      /* has the key pair of some origin: see caller_owns() */
        CALLER_UNVERIFIED, /* has credentials that are for the origin to judge */
    } kind;
    struct text unknown_key_id; /* absent unless it signed with a key that we do not know */
    const struct client_settings *client;
    struct signature signature; /* SIGNATURE_NONE for an anonymous caller */
    struct text secret;
};

/* After a refusal the caller is anonymous. `subject` names the header at fault, if any. */
const struct refusal *caller_identify(struct caller *caller, const struct request *request,
                                      const struct target *target, struct text *subject);

/* An origin whose credentials are still being fetched, and may turn out to have signed this request
 * or its form. Or NULL. */
const struct origin_settings *caller_awaits(const struct caller *caller,
                                            const struct target *target, bool has_form);

bool caller_owns(const struct caller *caller, const struct origin_settings *origin);

/* NULL if no [client] has this key id. */
const struct client_settings *caller_find_client(struct text access_key_id);

/* Absent unless the origin signs with this key id, or did before a rotation. */
struct text caller_origin_secret(const struct origin_settings *origin, struct text access_key_id);
