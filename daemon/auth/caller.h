/* Who sent a request: finds the key that it names, and checks its signature. */
#pragma once

#include "daemon/target.h"
#include "http/s3/signature.h"

/* Its texts point into the request, its target and the settings. */
struct caller {
    enum {
        CALLER_ANONYMOUS,  /* unsigned or, with `anonymous = read`, signed with an unknown key */
        CALLER_CLIENT,     /* has the key pair of a [client] */
        CALLER_OWNER,      /* has the key pair of some origin: see caller_owns() */
        CALLER_UNVERIFIED, /* has credentials that are for the origin to judge */
    } kind;
    const struct client_settings *client;
    struct signature signature; /* SIGNATURE_NONE for an anonymous caller */
    struct text secret;
};

/* After a refusal the caller is anonymous. */
const struct refusal *caller_identify(struct caller *caller, const struct request *request,
                                      const struct target *target);

bool caller_owns(const struct caller *caller, const struct origin_settings *origin);
