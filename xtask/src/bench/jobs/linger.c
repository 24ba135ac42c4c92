// Preloaded into a program, leaves a copy of each exiting process, with all its mappings, for as
// long as the file $LINGER exists. That lets preload see a short run at its fullest.
#define _GNU_SOURCE
#include <stdlib.h>
#include <unistd.h>

__attribute__((destructor)) static void linger(void) {
    const char *flag = getenv("LINGER");
    if (!flag || _Fork() != 0)
        return;
    close_range(0, ~0U, 0);
    while (access(flag, F_OK) == 0)
        usleep(100000);
    _exit(0);
}
