#include "host/reloader.h"

#include "base/diag.h"
#include "base/units.h"
#include "conf/parse.h"
#include "conf/secrets.h"

#include <string.h>
#include <unistd.h>

enum {
    READ_MS = 10000,
};

/* On the thread. No reload changes the running config meanwhile. */

/* A node calls with a new key only if it has accepted that key before. Otherwise the other nodes
 * probably do not accept it either. */
static void load_cluster_keys(const struct reloader *reloader, struct conf *fresh,
                              struct failure *unapplied)
{
    const struct tls_keys *running = reloader->conf->link_keys;
    struct failure failure;

    if (!secrets_load_cluster(fresh, reloader->path, reloader->self->name, &failure))
        failure_append(unapplied, "%s; this node keeps its old keys", failure.text);
    else if (fresh->link_keys && running && !tls_keys_accept(running, fresh->link_keys))
        failure_append(unapplied,
                       "%s holds a new key, and this node keeps the old one; to change the key, "
                       "first reload all nodes with the new one as `second_key_file`",
                       fresh->key_file.path);
    else
        return;
    tls_keys_drop(fresh->link_keys);
    fresh->link_keys = NULL;
}

static void read_files(struct work_item *item)
{
    struct reloader *reloader = container_of(item, struct reloader, item);
    struct conf *fresh = &reloader->fresh;
    const struct conf_node *self;

    reloader->is_read = conf_load(fresh, reloader->path, &reloader->failure);
    if (!reloader->is_read)
        return;
    reloader->reload.fresh = fresh;
    self = conf_find_node(fresh, reloader->self->name);
    load_cluster_keys(reloader, fresh, &reloader->reload.unapplied);
    /* A config that lacks this node is refused later, with a clearer message. */
    reloader->is_read =
        !self || secrets_load_node(conf_same_node(fresh, self), reloader->path, &reloader->failure);
}

/* On the loop. */

static void refuse(struct reloader *reloader, const char *cause)
{
    struct failure outcome;

    failure_set(&outcome, "refused the new config, and keeps the old one: %s", cause);
    health_set(&reloader->health, HEALTH_REFUSED,
               "%s; correct the file and run `deferctl reload`, or restart this node",
               outcome.text);
    diag(reloader->io, DIAG_ERROR, "%s", outcome.text);
    process_answer_reload(&reloader->process, reloader->begun_count, false, outcome.text);
}

static void refuse_as_hung(struct reloader *reloader)
{
    struct failure cause;

    failure_set(&cause, "reading %s or a file that it names has taken more than %s", reloader->path,
                duration_text(READ_MS).text);
    refuse(reloader, cause.text);
}

static void announce(struct reloader *reloader)
{
    const char *unapplied = reloader->reload.unapplied.text;
    struct failure outcome;

    reloader->health.state = HEALTH_OK;
    reloader->unapplied = reloader->reload.unapplied;
    failure_set(&outcome, "reloaded, with %zu clients and %zu volumes%s%s",
                reloader->conf->client_count, reloader->conf->volume_count,
                unapplied[0] ? ", but did not apply this: " : "", unapplied);
    diag(reloader->io, unapplied[0] ? DIAG_WARNING : DIAG_INFO, "%s", outcome.text);
    process_answer_reload(&reloader->process, reloader->begun_count, !unapplied[0], outcome.text);
}

static void become_idle(struct reloader *reloader)
{
    if (reloader->reload.fresh)
        conf_free(reloader->reload.fresh);
    reloader->reload.fresh = NULL;
    reloader->state = RELOADER_IDLE;
    io_soon(reloader->io, &reloader->start);
}

static void applied(struct reload *reload, const struct failure *refusal)
{
    struct reloader *reloader = container_of(reload, struct reloader, reload);

    if (refusal)
        refuse(reloader, refusal->text);
    else
        announce(reloader);
    become_idle(reloader);
}

static void apply(struct reloader *reloader)
{
    reloader->state = RELOADER_APPLYING;
    reloader->apply(reloader, &reloader->reload);
}

static void files_read(struct work_item *item)
{
    struct reloader *reloader = container_of(item, struct reloader, item);

    io_timer_cancel(reloader->io, &reloader->deadline);
    if (reloader->state == RELOADER_STUCK)
        become_idle(reloader);
    else if (reloader->is_read)
        apply(reloader);
    else
        applied(&reloader->reload, &reloader->failure);
}

static void deadline_passed(struct io_timer *timer)
{
    struct reloader *reloader = container_of(timer, struct reloader, deadline);

    reloader->state = RELOADER_STUCK;
    reloader->begun_count = reloader->wanted_count;
    refuse_as_hung(reloader);
}

static void begin_reading(struct reloader *reloader)
{
    int result = reloader->mailbox.io ? 0 : mailbox_open(&reloader->mailbox, reloader->io);

    if (result == 0 && !reloader->worker.has_thread)
        result = worker_start(&reloader->worker, &reloader->mailbox);
    if (result < 0) {
        refuse(reloader, strerror(-result));
        return;
    }
    reloader->state = RELOADER_READING;
    io_timer_set(reloader->io, &reloader->deadline, io_now_ms(reloader->io) + READ_MS);
    worker_send(&reloader->worker, &reloader->item);
}

static void start(struct io_task *task)
{
    struct reloader *reloader = container_of(task, struct reloader, start);

    if (reloader->begun_count == reloader->wanted_count || reloader->state == RELOADER_READING ||
        reloader->state == RELOADER_APPLYING)
        return;
    reloader->begun_count = reloader->wanted_count;
    if (reloader->is_stopping) {
        process_answer_reload(&reloader->process, reloader->begun_count, false, "it is stopping");
        return;
    }
    if (reloader->state == RELOADER_STUCK) {
        refuse_as_hung(reloader);
        return;
    }
    reloader->reload = (struct reload){.done = applied};
    if (reloader->self->address.text[0])
        begin_reading(reloader);
    else
        apply(reloader);
}

static uint64_t ask(struct process *process)
{
    struct reloader *reloader = container_of(process, struct reloader, process);

    io_soon(reloader->io, &reloader->start);
    return reloader->wanted_count = reloader->begun_count + 1;
}

static void report(struct process *process, struct node_status *status)
{
    struct reloader *reloader = container_of(process, struct reloader, process);

    status_add_health(status, HEALTH_OF_CONFIG, reloader->path, &reloader->health);
    if (reloader->unapplied.text[0])
        status_add_warning(status, "its last reload did not apply this: %s",
                           reloader->unapplied.text);
}

void reloader_init(struct reloader *reloader)
{
    reloader->process.reload = ask;
    reloader->process.report = report;
    reloader->item = (struct work_item){.work = read_files, .done = files_read};
    reloader->start.run = start;
    reloader->deadline.fire = deadline_passed;
}

void reloader_release(struct reloader *reloader)
{
    worker_stop_or_exit(&reloader->worker);
    if (reloader->reload.fresh)
        conf_free(reloader->reload.fresh);
    mailbox_close(&reloader->mailbox);
}
