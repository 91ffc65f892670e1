#include "base/io/resolver.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum {
    AGAIN_MS = 1000
};

/* The loop and the thread each hold a reference, as either may end first. */
struct lookup_job {
    atomic_int references;
    atomic_bool has_ended;
    struct address address;
    int eventfd;
    struct os_endpoint endpoints[RESOLVER_ENDPOINTS_MAX];
    size_t count;
    struct failure failure;
};

static void lookup_drop(struct lookup_job *job)
{
    if (atomic_fetch_sub(&job->references, 1) > 1)
        return;
    close(job->eventfd);
    free(job);
}

static void *look_up(void *context)
{
    struct lookup_job *job = context;

    job->count =
        os_resolve_all(&job->address, true, job->endpoints, RESOLVER_ENDPOINTS_MAX, &job->failure);
    atomic_store(&job->has_ended, true);
    eventfd_write(job->eventfd, 1);
    lookup_drop(job);
    return NULL;
}

/* If the lookup cannot be started, the endpoints stay as they are until the next attempt. */
static void start_lookup(struct resolved *resolved)
{
    struct lookup_job *job = calloc(1, sizeof *job);
    sigset_t all, before;
    pthread_t thread;
    eventfd_t count;
    int error;

    if (!job)
        return;
    if (resolved->lookup_ended < 0)
        resolved->lookup_ended = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    *job = (struct lookup_job){.references = 2,
                               .address = resolved->address,
                               .eventfd = fcntl(resolved->lookup_ended, F_DUPFD_CLOEXEC, 0)};
    eventfd_read(resolved->lookup_ended, &count);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    error = job->eventfd < 0 ? EMFILE : pthread_create(&thread, NULL, look_up, job);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error) {
        job->references = 1;
        lookup_drop(job);
        return;
    }
    pthread_detach(thread);
    resolved->lookup = job;
    resolved->is_stale = false;
}

static void take_lookup(struct resolver *resolver, struct resolved *resolved)
{
    struct lookup_job *job = resolved->lookup;

    if (job->count == 0 && diag_is_due(resolver->io, &resolved->warning_limit))
        diag(resolver->io, DIAG_WARNING, "%s", job->failure.text);
    if (job->count > 0) {
        memcpy(resolved->endpoints, job->endpoints, sizeof job->endpoints);
        resolved->count = job->count;
    }
    resolved->is_stale |= job->count == 0;
    resolved->again_ms = os_now_ms() + AGAIN_MS;
    resolved->lookup = NULL;
    lookup_drop(job);
}

static struct resolved *add(struct resolver *resolver, const struct address *address)
{
    struct resolved *resolved = io_allocate(resolver->io, sizeof *resolved);
    struct failure failure;

    resolved->address = *address;
    resolved->count = os_resolve_all(address, false, resolved->endpoints, 1, &failure);
    resolved->is_stale = resolved->count == 0;
    resolved->is_name = resolved->count == 0;
    resolved->lookup_ended = -1;
    list_append(&resolver->all, &resolved->link);
    return resolved;
}

struct resolved *resolver_find(struct resolver *resolver, const struct address *address)
{
    struct resolved *found = NULL;

    LIST_EACH (resolved, &resolver->all, struct resolved, link) {
        if (address_equals(&resolved->address, address))
            found = resolved;
    }
    if (!found)
        found = add(resolver, address);
    if (found->lookup && atomic_load(&found->lookup->has_ended))
        take_lookup(resolver, found);
    if (!found->lookup && found->is_stale && found->is_name && os_now_ms() >= found->again_ms)
        start_lookup(found);
    return found;
}

void resolver_init(struct resolver *resolver, struct io *io)
{
    resolver->io = io;
    list_init(&resolver->all);
}

void resolver_release(struct resolver *resolver)
{
    LIST_EACH (resolved, &resolver->all, struct resolved, link) {
        if (resolved->lookup)
            lookup_drop(resolved->lookup);
        if (resolved->lookup_ended >= 0)
            close(resolved->lookup_ended);
    }
}
