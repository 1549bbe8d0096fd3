/* The handler of the data port: works out what a request asks for, whether it may, and which path
 * serves it. Authorisation comes before the cache. */
#pragma once

#include "http/exchange.h"

void router_handle(struct exchange *exchange);
