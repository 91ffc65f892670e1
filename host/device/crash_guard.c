#include "host/device/crash_guard.h"

#include "base/io/os.h"
#include "base/units.h"
#include "host/device/links.h"
#include "host/device/nbd_netlink.h"
#include "host/device/probe.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/pidfd.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum {
    SOCKET = STDIN_FILENO, /* in the guard: deferd's end, which it never reads */
    TICK_MS = 500,
    STILL_MS_MIN = 10000, /* an idle deferd runs only to renew its lease */
    SETTLE_MS = 100,      /* the kernel drops a new socket until it sees the old one die */
};

struct guard {
    struct device device;
    uint64_t timeout_ms;
    int daemon; /* a pidfd */
    clockid_t daemon_clock;
};

/* In the guard. */

static void hang_up(int signal)
{
    (void)signal;
    shutdown(SOCKET, SHUT_RDWR);
    _exit(0);
}

static uint64_t daemon_cpu_ns(const struct guard *guard)
{
    struct timespec used = {0};

    clock_gettime(guard->daemon_clock, &used);
    return (uint64_t)used.tv_sec * 1000000000 + (uint64_t)used.tv_nsec;
}

/* Returns false if deferd hangs while the device has requests. A hang shows as no CPU use, because
 * a deferd with requests runs a timer several times a second. Returns true if the connection or
 * deferd has ended, or if deferd hangs while the kernel shows no request. Time is counted in ticks,
 * so that a pause of the whole host does not count. */
static bool await_end(const struct guard *guard)
{
    struct pollfd events[] = {{SOCKET, 0, 0}, {guard->daemon, POLLIN, 0}};
    uint64_t last_cpu_ns = 0, still_ms = 0;

    for (uint64_t hung_ms = 0; hung_ms < max_u64(guard->timeout_ms, 2 * (uint64_t)TICK_MS);) {
        uint64_t cpu_ns;

        if (poll(events, COUNT_OF(events), TICK_MS) > 0)
            return true;
        cpu_ns = daemon_cpu_ns(guard);
        still_ms = cpu_ns == last_cpu_ns ? still_ms + TICK_MS : 0;
        hung_ms = still_ms && kernel_has_requests(guard->device.index) ? hung_ms + TICK_MS : 0;
        last_cpu_ns = cpu_ns;
        if (hung_ms == 0 && still_ms >= max_u64(guard->timeout_ms, STILL_MS_MIN))
            return true;
    }
    return false;
}

static void run_guard(struct guard *guard)
{
    bool has_ended;

    setsid();
    mlockall(MCL_CURRENT | MCL_ONFAULT);
    has_ended = await_end(guard);
    shutdown(SOCKET, SHUT_RDWR);
    if (has_ended) {
        os_sleep_ms(SETTLE_MS);
        /* Requeue even if no request shows, because the kernel does not show flushes. This is safe:
         * the socket was alive until this point, so the device has not timed out, and whoever
         * disconnects the device stops the guard first. */
        kernel_requeue(&guard->device);
    } else if (kernel_disconnect(&guard->device) == 0) {
        device_links_remove(guard->device.index);
        fprintf(stderr,
                DEVICE_GUARD_NAME
                ": error: failing %s of volume %s, because deferd has not run for "
                "%s; restart deferd, then unmount and detach the device\n",
                kernel_path(guard->device.index).text, guard->device.volume,
                duration_text(guard->timeout_ms).text);
    }
}

/* Probes the device, and exits with the probe's errno. The guard is a child of this process, so
 * deferd need not reap it. */
int device_guard_main(int argc, char **argv)
{
    struct guard guard = {0};
    unsigned index;
    int result;
    pid_t child;

    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = hang_up, .sa_flags = SA_RESTART}, NULL);
    prctl(PR_SET_NAME, DEVICE_GUARD_NAME);
    if (argc != 3 || !kernel_parse_path(argv[1], &index))
        return EINVAL;
    if (!kernel_describe(index, &guard.device))
        return ENODEV;
    guard.timeout_ms = strtoull(argv[2], NULL, 10);
    guard.daemon = pidfd_open(getppid(), 0);
    result = guard.daemon < 0 ? errno : clock_getcpuclockid(getppid(), &guard.daemon_clock);
    if (result == 0)
        result = -device_probe(&guard.device);
    if (result != 0)
        return result;
    child = fork();
    if (child == 0)
        run_guard(&guard);
    return child < 0 ? errno : 0;
}

/* In deferctl and deferd. */

static bool begins_with(int folder, const char *name, const char *wanted, size_t length)
{
    int descriptor = openat(folder, name, O_RDONLY | O_CLOEXEC);
    char found[64];
    bool is_same;

    if (descriptor < 0)
        return false;
    is_same = read(descriptor, found, sizeof found) >= (ssize_t)length &&
              memcmp(found, wanted, length) == 0;
    close(descriptor);
    return is_same;
}

static void signal_guards(const struct device *device, int signal)
{
    char wanted[64];
    int length = 1 + snprintf(wanted, sizeof wanted, DEVICE_GUARD_NAME "%c%s", '\0',
                              kernel_path(device->index).text);
    glob_t paths;

    if (glob("/proc/[0-9]*/comm", GLOB_NOSORT, NULL, &paths) != 0)
        return;
    for (size_t i = 0; i < paths.gl_pathc; i++) {
        int process;

        *strrchr(paths.gl_pathv[i], '/') = '\0';
        process = open(paths.gl_pathv[i], O_RDONLY | O_DIRECTORY | O_CLOEXEC);
        if (process < 0)
            continue;
        /* Check the name first: reading a process's arguments can wait for that process's I/O. */
        if (begins_with(process, "comm", DEVICE_GUARD_NAME "\n", sizeof DEVICE_GUARD_NAME) &&
            begins_with(process, "cmdline", wanted, (size_t)length))
            pidfd_send_signal(process, signal, NULL, 0);
        close(process);
    }
    globfree(&paths);
}

int device_guard_disconnect(const struct device *device, bool hangs_up)
{
    if (!kernel_is_there(device))
        return -ENODEV;
    if (!kernel_may_configure(device))
        return -EPERM;
    signal_guards(device, hangs_up ? SIGUSR1 : SIGKILL);
    return kernel_disconnect(device);
}

/* In deferd. */

/* Returns the result of the guard's probe. */
static int start_guard(const struct device *device, uint64_t timeout_ms, int socket)
{
    struct kernel_path path = kernel_path(device->index);
    char name[] = DEVICE_GUARD_NAME, timeout[24];
    char *arguments[] = {name, path.text, timeout, NULL};
    posix_spawn_file_actions_t actions;
    int error, status;
    pid_t child;

    snprintf(timeout, sizeof timeout, "%" PRIu64, timeout_ms);
    posix_spawn_file_actions_init(&actions);
    error = posix_spawn_file_actions_adddup2(&actions, socket, SOCKET) ||
                    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1)
                ? ENOMEM
                : posix_spawn(&child, "/proc/self/exe", &actions, NULL, arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    if (error)
        return -error;
    if (waitpid(child, &status, 0) != child)
        return -errno;
    return WIFEXITED(status) ? -WEXITSTATUS(status) : -EINTR;
}

int device_guard_connect(const struct device *device, uint64_t timeout_ms)
{
    uint64_t ended_count = kernel_count_ended(device->index);
    int ends[2], result;

    if (!kernel_is_there(device))
        return -ENODEV;
    if (!kernel_may_configure(device)) /* the probe must be followed by a socket */
        return -EPERM;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return -errno;
    os_tune_socket(ends[0]);
    os_tune_socket(ends[1]);
    /* Set the timer before any request is sent: a request keeps the timer that it started with. */
    kernel_set_timer(device->index, true);
    result = start_guard(device, timeout_ms, ends[1]);
    if (result == 0)
        result = kernel_reconnect(device, ends[0]);
    close(ends[0]);
    /* The kernel may have timed out between the probe and the new socket. deferd has not replied on
     * that socket yet, so any request that has ended has failed. The exception is if the kernel has
     * dropped the new socket because it still has a live one. */
    if (result == 0 && os_has_hung_up(ends[1]))
        signal_guards(device, SIGKILL); /* the next attempt has to probe again */
    else if (result == 0 && kernel_count_ended(device->index) != ended_count)
        result = -ETIMEDOUT;
    if (result < 0)
        signal_guards(device, SIGKILL);
    if (result == -ETIMEDOUT)
        kernel_disconnect(device);
    if (result < 0)
        os_close(ends[1]);
    return result < 0 ? result : ends[1];
}
