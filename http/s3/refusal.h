/* Why a request is turned down, as S3 would answer it. A function that returns a pointer to one
 * returns NULL for success. Refusals are constants, and hold nothing that a client sent. */
#pragma once

struct refusal {
    unsigned status;
    const char *code, *message;
};

#define REFUSAL(status, code, message)                                    \
    ({                                                                    \
        static const struct refusal refusal_ = {(status), code, message}; \
        &refusal_;                                                        \
    })
