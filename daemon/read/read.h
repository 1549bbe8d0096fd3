/* GET and HEAD of an object, from the request to the last byte:
 *
 *     read_start
 *         |
 *         v        changed, or a condition or range fails on cached metadata
 *     LOOK UP <-------------------------------------------+
 *     lookup.h: the metadata, from memory, a listing,     |
 *         |     disk or the origin (meta_fetch.h)         |
 *         v                                               |
 *     DECIDE: conditions and the range -------------------+--> 304, 416, or the headers of a
 *         |                                               |    HEAD
 *         v                                               |
 *     SEND (body.h): WAITING <--> SENDING ----------------+--> relay.h, if a precondition fails,
 *         |                                                    the origin mishandles our requests
 *         |                                                    or servers would differ
 *         | window.h has a source.h for each run of bytes:
 *         v ON_DISK, FOLLOWING a flight, or a PRIVATE fill (fill.h)
 *     the last byte
 *
 * Once the status line has gone, a change or a failure can only close the connection.
 * plan.h decides how much a miss fetches, from the evidence that pattern.h gathers.
 * With fleet.via, get.h sends a miss to the host that owns the chunk, where owner.h answers it.
 * A read with partNumber first learns its range from part.h. */
#pragma once

#include "daemon/request/target.h"

/* Takes over an exchange that has been authorised. `target` lasts only for the call. */
void read_start(struct exchange *exchange, const struct target *target,
                const struct operation *operation, bool requester_pays);
