#include "base/io/uring_start.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    SUBMIT_ENTRIES = 512,
    COMPLETE_ENTRIES = 8192,
    /* One for each op that the maximum number of volumes can have in flight at their stores. */
    WORKERS_MAX = 16384,
};

static int start_ring(struct io_uring *ring)
{
    const unsigned always = IORING_SETUP_CQSIZE;
    const unsigned since_6_1 = IORING_SETUP_SUBMIT_ALL | IORING_SETUP_SINGLE_ISSUER |
                               IORING_SETUP_DEFER_TASKRUN | IORING_SETUP_TASKRUN_FLAG;
    struct io_uring_params params = {.flags = always | since_6_1, .cq_entries = COMPLETE_ENTRIES};
    int result = io_uring_queue_init_params(SUBMIT_ENTRIES, ring, &params);

    if (result == -EINVAL) {
        params = (struct io_uring_params){.flags = always, .cq_entries = COMPLETE_ENTRIES};
        result = io_uring_queue_init_params(SUBMIT_ENTRIES, ring, &params);
    }
    if (result == 0 && !(params.features & IORING_FEAT_EXT_ARG)) {
        io_uring_queue_exit(ring);
        return -ENOSYS;
    }
    return result;
}

static long read_disabling_sysctl(void)
{
    FILE *file = fopen("/proc/sys/kernel/io_uring_disabled", "re");
    char text[16] = "0";

    if (file) {
        if (!fgets(text, sizeof text, file))
            text[0] = '\0';
        fclose(file);
    }
    return strtol(text, NULL, 10);
}

static void explain(int error, struct failure *failure)
{
    long disabled = read_disabling_sysctl();

    if (error == EPERM && disabled != 0)
        failure_set(failure,
                    "the sysctl kernel.io_uring_disabled is %ld; run `sysctl "
                    "kernel.io_uring_disabled=0`, or set it to 1 and join the group in "
                    "kernel.io_uring_group",
                    disabled);
    else if (error == EPERM || error == ENOSYS || error == EACCES)
        failure_set(failure,
                    "%sa seccomp profile or security module forbids it, as Docker's default "
                    "profile does (the sysctl kernel.io_uring_disabled is not the cause); allow "
                    "io_uring_setup, io_uring_enter and io_uring_register in the profile, or run "
                    "the container with `--security-opt seccomp=unconfined`",
                    error == ENOSYS ? "the kernel is older than 5.11 or built without it, or "
                                    : "");
    else
        failure_set(failure, "raise the limits on locked memory and open files (`ulimit -l -n`)");
    failure_prefix(failure, "cannot start io_uring (%s)", strerror(error));
}

bool uring_start(struct io_uring *ring, struct failure *failure)
{
    int result = start_ring(ring);

    if (result < 0)
        explain(-result, failure);
    /*
     * The default limit is four workers per core, which reads of one hung file would use up. The
     * kernel starts a worker only when all others are blocked. Before Linux 5.15, this call fails.
     */
    if (result == 0)
        io_uring_register_iowq_max_workers(ring, (unsigned[]){WORKERS_MAX, 0});
    return result == 0;
}
