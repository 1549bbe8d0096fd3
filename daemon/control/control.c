#include "daemon/control/control.h"

bool control_open(int run_dir, struct buffer *faults)
{
    (void)run_dir, (void)faults;
    return true;
}

void control_close(int run_dir)
{
    (void)run_dir;
}

void control_start(void)
{
}
