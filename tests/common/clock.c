/* Preloaded into a daemon, this makes its wall clock show the second that a test has set.
 *
 * The second is the target of the symbolic link $WALL_CLOCK, which the test replaces in one step.
 * The other clocks run as usual, so the daemon's timers still fire. */

#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = syscall(SYS_clock_gettime, clock, now);
    if (result == 0 && clock == CLOCK_REALTIME) {
        const char *link = getenv("WALL_CLOCK");
        char second[24] = "";
        if (!link || readlink(link, second, sizeof second - 1) <= 0)
            abort();
        now->tv_sec = strtoll(second, NULL, 10);
    }
    return result;
}
