/* The providers that are asked over HTTP. Each function takes a search to its end. */
#pragma once

#include "daemon/credentials/search.h"

/* Trades the web identity token of `search->profile` for its role's credentials, at STS. */
void services_assume_role(struct search *search);

/* Asks the container's endpoint if there is one, and otherwise the instance metadata service. */
void services_ask_host(struct search *search);
