#include "host/http.h"

#include "base/io/os.h"
#include "host/metrics.h"

#include <microhttpd.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>

enum {
    CONNECTIONS_MAX = 32,
    /* Leaves room for connections that are closing. At its limit, libmicrohttpd stops listening. */
    CONNECTIONS_LIMIT = 2 * CONNECTIONS_MAX,
    IDLE_SECONDS = 5,
    /* With many busy volumes, a response has megabytes. Scrapers that do not read theirs must not
     * break the bound on RAM. */
    HELD_BYTES_MAX = 4 << 20,
};

struct http_connection {
    struct list link;
    int descriptor;
};

struct body {
    struct http *http;
    char *text;
    size_t length;
};

static void free_body(void *context)
{
    struct body *body = context;

    body->http->held_bytes -= body->length;
    free(body->text);
    free(body);
}

static void print_body(FILE *file, struct http *http, unsigned code)
{
    if (code == MHD_HTTP_OK) {
        json_t *status = http->status(http);

        metrics_print(file, status);
        json_decref(status);
    } else if (code == MHD_HTTP_SERVICE_UNAVAILABLE) {
        fputs("Earlier scrapes have not been read yet. Try again in a few seconds.\n", file);
    } else {
        fputs("Use GET /metrics.\n", file);
    }
}

static struct MHD_Response *make_response(struct http *http, unsigned code)
{
    struct body *body = calloc(1, sizeof *body);
    FILE *file = body ? open_memstream(&body->text, &body->length) : NULL;
    struct MHD_Response *response;

    if (!file) {
        free(body);
        return NULL;
    }
    print_body(file, http, code);
    fclose(file);
    body->http = http;
    http->held_bytes += body->length;
    response = MHD_create_response_from_buffer_with_free_callback_cls(body->length, body->text,
                                                                      free_body, body);
    if (response)
        MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE,
                                "text/plain; version=0.0.4; charset=utf-8");
    else
        free_body(body);
    return response;
}

static unsigned choose_code(const struct http *http, const char *path, const char *method)
{
    if (strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0)
        return MHD_HTTP_METHOD_NOT_ALLOWED;
    if (strcmp(path, "/metrics") != 0 && strcmp(path, "/") != 0)
        return MHD_HTTP_NOT_FOUND;
    return http->held_bytes < HELD_BYTES_MAX ? MHD_HTTP_OK : MHD_HTTP_SERVICE_UNAVAILABLE;
}

/* NOLINTBEGIN(readability-non-const-parameter): libmicrohttpd's signature */
static enum MHD_Result answer(void *context, struct MHD_Connection *connection, const char *path,
                              const char *method, const char *version, const char *upload,
                              size_t *upload_length, void **request)
/* NOLINTEND(readability-non-const-parameter) */
{
    unsigned code = choose_code(context, path, method);
    struct MHD_Response *response = make_response(context, code);
    enum MHD_Result result = response ? MHD_queue_response(connection, code, response) : MHD_NO;

    (void)version;
    (void)upload;
    (void)upload_length;
    (void)request;
    MHD_destroy_response(response);
    return result;
}

/* Above CONNECTIONS_MAX, closes the oldest connection, so that idle ones cannot delay a scrape. */
static void note_connection(void *context, struct MHD_Connection *connection, void **slot,
                            enum MHD_ConnectionNotificationCode event)
{
    struct http *http = context;
    struct http_connection *own = *slot, *oldest;

    if (event == MHD_CONNECTION_NOTIFY_CLOSED) {
        if (own) {
            list_remove(&own->link);
            pool_give(&http->connections, own);
        }
        return;
    }
    *slot = own = pool_try(&http->connections);
    oldest = LIST_FRONT(&http->open, struct http_connection, link);
    if (oldest && http->connections.used > CONNECTIONS_MAX) {
        list_remove(&oldest->link);
        shutdown(oldest->descriptor, SHUT_RDWR);
    }
    if (!own)
        return;
    own->descriptor =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
    list_append(&http->open, &own->link);
}

static void run(struct io_timer *timer)
{
    struct http *http = container_of(timer, struct http, timer);
    MHD_UNSIGNED_LONG_LONG wait_ms;

    MHD_run(http->daemon);
    if (MHD_get_timeout(http->daemon, &wait_ms) == MHD_YES)
        io_timer_set(http->io, timer, io_now_ms(http->io) + wait_ms + 1);
}

static void polled(struct io_request *request, int result)
{
    struct http *http = container_of(request, struct http, poll);

    (void)result;
    run(&http->timer);
    io_submit(http->io, request);
}

static void release(struct io_task *task)
{
    MHD_stop_daemon(container_of(task, struct http, release)->daemon);
}

bool http_start(struct http *http, struct io *io, const struct address *address,
                struct failure *failure)
{
    int descriptor;

    if (!os_listen(address, &descriptor, failure))
        return false;
    http->io = io;
    pool_init(&http->connections, io, sizeof(struct http_connection), CONNECTIONS_LIMIT);
    list_init(&http->open);
    http->daemon =
        MHD_start_daemon(MHD_USE_EPOLL, 0, NULL, NULL, answer, http, MHD_OPTION_LISTEN_SOCKET,
                         descriptor, MHD_OPTION_CONNECTION_LIMIT, (unsigned)CONNECTIONS_LIMIT,
                         MHD_OPTION_NOTIFY_CONNECTION, note_connection, http,
                         MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)IDLE_SECONDS, MHD_OPTION_END);
    if (!http->daemon)
        return FAIL(failure, "cannot serve `metrics` on %s", address->text);
    http->release.run = release;
    io_at_release(io, &http->release);
    http->timer.fire = run;
    http->poll = (struct io_request){
        .done = polled,
        .action = IO_POLL,
        .handle = MHD_get_daemon_info(http->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd,
        .length = POLLIN};
    polled(&http->poll, 0);
    return true;
}
