#include "daemon/upkeep/warmer.h"

void warmer_start(void)
{
}
