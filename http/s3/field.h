/* What a request header, or a query parameter that S3 does not define, may mean to an origin. That
 * decides whether it is dropped, forwarded or refused. Pure. */
#pragma once

#include "io/text.h"

enum field_class {
    /* Harmless, or about this hop alone: its framing, its signature, its proxies. Not forwarded. */
    FIELD_IGNORED,
    /* Carries no authority, so it is forwarded for any caller. */
    FIELD_OPEN,
    /* The same, but it is a vendor's precondition or digest, which only the origin can check. */
    FIELD_CONDITION,
    /* An x-amz-* header whose effect is known. It is forwarded for callers with a known key. */
    FIELD_S3,
    /* May do anything, such as write another key or change an ACL. */
    FIELD_EXTENSION,
};

/* Whether a name has the form that vendors give their own: x-VENDOR-NAME, cf-NAME and the like.
 * StorageGRID's Consistency-Control counts too. */
bool field_has_vendor_prefix(struct text name);

/* On a read, an unknown name is an extension only if it has a vendor's prefix. On a write, any is.
 */
enum field_class field_of_header(struct text name, bool only_reads);

/* On a read, any unknown name may be a cache buster, so only those that some provider defines are
 * extensions. A presigned URL carries x-amz-* headers as parameters, which keep their class. */
enum field_class field_of_parameter(struct text name, bool only_reads);

/* Whether a parameter is an extension as well when a read names no key. */
bool field_is_bucket_extension(struct text name);
