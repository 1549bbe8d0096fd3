#include "daemon/list/list.h"

#include "daemon/relay/relay.h"

void list_start(struct exchange *exchange, const struct target *target, enum operation_kind kind)
{
    (void)kind;
    relay_start(exchange, target);
}
