#include "ctl/drill/scratch_cluster.h"

#include "base/io/os.h"
#include "base/io/uring.h"
#include "conf/coordinator.h"
#include "conf/parse.h"
#include "conf/secrets.h"
#include "ctl/common/cluster_status.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <libgen.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    POLL_MS = 5,
    START_MS = 60000,
};

struct scratch_path scratch_path(const struct scratch *scratch, const char *name)
{
    struct scratch_path path;

    snprintf(path.text, sizeof path.text, "%s/%s", scratch->short_folder, name);
    return path;
}

/* Derives a loopback address from the pid, so that no other process takes the ports before the
 * daemons listen on them. */
static bool pick_ports(struct scratch *scratch, struct failure *failure)
{
    unsigned pid = (unsigned)getpid();
    int sockets[SCRATCH_NODES_MAX], error = 0;

    snprintf(scratch->host, sizeof scratch->host, "127.%u.%u.%u", 64 + (pid >> 16) % 64,
             pid >> 8 & 255, pid & 255);
    for (size_t i = 0; i < SCRATCH_NODES_MAX; i++) {
        struct sockaddr_in address = {.sin_family = AF_INET,
                                      .sin_addr.s_addr = inet_addr(scratch->host)};
        socklen_t length = sizeof address;

        sockets[i] = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
        if (sockets[i] < 0 || bind(sockets[i], (struct sockaddr *)&address, length) != 0 ||
            getsockname(sockets[i], (struct sockaddr *)&address, &length) != 0)
            error = errno;
        scratch->ports[i] = ntohs(address.sin_port);
    }
    for (size_t i = 0; i < SCRATCH_NODES_MAX; i++)
        close(sockets[i]);
    return !error || FAIL(failure, "cannot listen on loopback: %s", strerror(error));
}

bool scratch_create(struct scratch *scratch, const char *parent, const char *bin_folder,
                    struct failure *failure)
{
    char program[PATH_MAX / 2] = "", folder[PATH_MAX];

    *scratch = (struct scratch){.folder_descriptor = -1};
    if (!parent)
        parent = getenv("TMPDIR");
    if (!parent || !parent[0])
        parent = "/var/tmp";
    if (readlink("/proc/self/exe", program, sizeof program - 1) < 0)
        return FAIL(failure, "cannot find this program: %s; mount /proc", strerror(errno));
    snprintf(scratch->bin_folder, sizeof scratch->bin_folder, "%s/%s", dirname(program),
             bin_folder);
    snprintf(folder, sizeof folder, "%s/defer-XXXXXX", parent);
    if (!mkdtemp(folder) || !realpath(folder, scratch->folder))
        return FAIL(failure, "cannot make a scratch folder in %s: %s", parent, strerror(errno));
    scratch->folder_descriptor = open(scratch->folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    snprintf(scratch->short_folder, sizeof scratch->short_folder, "/proc/self/fd/%d",
             scratch->folder_descriptor);
    return pick_ports(scratch, failure);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status;
    (void)type;
    (void)walk;
    remove(path);
    return 0;
}

void scratch_remove(const struct scratch *scratch, const char *name)
{
    nftw(scratch_path(scratch, name).text, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static void drop_conf(struct scratch *scratch)
{
    if (scratch->io)
        uring_destroy(scratch->io);
    scratch->io = NULL;
    conf_free(&scratch->conf);
}

void scratch_destroy(struct scratch *scratch)
{
    for (size_t i = 0; scratch->conf.servers && i < conf_node_count(&scratch->conf); i++)
        scratch_kill(scratch, conf_node(&scratch->conf, i)->name);
    drop_conf(scratch);
    if (scratch->folder_descriptor >= 0)
        close(scratch->folder_descriptor);
    if (scratch->folder[0])
        nftw(scratch->folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
    *scratch = (struct scratch){.folder_descriptor = -1};
}

static void print_node(FILE *file, const struct scratch *scratch, const struct scratch_plan *plan,
                       size_t index)
{
    int name =
        index < SCRATCH_SERVERS_MAX ? 's' + (int)index : 'a' + (int)index - SCRATCH_SERVERS_MAX;

    fprintf(file,
            "  { name = \"%c\"; address = \"%s:%u\"; nbd = \"unix:%c.sock\"; state_dir = \"%c\";\n"
            "    log = \"%c/log\"; %s",
            name, scratch->host, scratch->ports[index], name, name, name, plan->node);
    if (scratch->disk_cache_size && index >= SCRATCH_SERVERS_MAX)
        fprintf(file, " disk_cache = \"%c/cache\"; disk_cache_size = \"%s\";", name,
                scratch->disk_cache_size);
    fprintf(file, " },\n");
}

bool scratch_configure(struct scratch *scratch, const struct scratch_plan *plan,
                       struct failure *failure)
{
    struct scratch_path path = scratch_path(scratch, "defer.conf");
    FILE *file = fopen(path.text, "we");

    ASSERT(plan->client_count <= SCRATCH_CLIENTS_MAX);
    if (!file)
        return FAIL(failure, "cannot write in %s: %s", scratch->folder, strerror(errno));
    fprintf(file, "cluster = { %s };\nservers = (\n", plan->cluster);
    for (size_t i = 0; i <= plan->has_second_server; i++)
        print_node(file, scratch, plan, i);
    fprintf(file, ");\nclients = (\n");
    for (size_t i = 0; i < plan->client_count; i++)
        print_node(file, scratch, plan, SCRATCH_SERVERS_MAX + i);
    fprintf(file, ");\nvolumes = ( %s );\n", plan->volumes);
    if (fclose(file) != 0)
        return FAIL(failure, "cannot write in %s: %s", scratch->folder, strerror(errno));
    return scratch_reload(scratch, failure);
}

bool scratch_reload(struct scratch *scratch, struct failure *failure)
{
    struct scratch_path path = scratch_path(scratch, "defer.conf");

    drop_conf(scratch);
    if (!conf_load(&scratch->conf, path.text, failure) ||
        !secrets_load_cluster(&scratch->conf, path.text, "deferctl", failure))
        return false;
    scratch->io = uring_create("deferctl", failure);
    if (scratch->io)
        admin_client_init(&scratch->admin, scratch->io, &scratch->conf, uring_run);
    return scratch->io != NULL;
}

pid_t scratch_spawn(const struct scratch *scratch, const char *const *arguments, const char *output)
{
    pid_t parent = getpid(), child = fork();
    sigset_t none;
    int descriptor;

    ASSERT(child >= 0);
    if (child > 0)
        return child;
    /* With its own process group, the child misses a Ctrl-C. The parent gets it and cleans up. */
    setpgid(0, 0);
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    signal(SIGPIPE, SIG_DFL);
    descriptor =
        openat(scratch->folder_descriptor, output, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() == parent &&
        fchdir(scratch->folder_descriptor) == 0 && dup2(descriptor, STDOUT_FILENO) >= 0 &&
        dup2(descriptor, STDERR_FILENO) >= 0)
        execvp(arguments[0], (char *const *)arguments);
    fprintf(stderr, "cannot run %s: %s\n", arguments[0], strerror(errno));
    _exit(127);
}

size_t scratch_index(const struct scratch *scratch, const char *node)
{
    return conf_node_index(&scratch->conf, conf_find_node(&scratch->conf, node));
}

void scratch_start(struct scratch *scratch, const char *node)
{
    size_t index = scratch_index(scratch, node);
    const char *bin_folder = scratch->node_bin_folders[index];
    char program[PATH_MAX + 16], output[NAME_BYTES + 8];

    if (scratch->pids[index])
        return;
    snprintf(program, sizeof program, "%s/%s", bin_folder ? bin_folder : scratch->bin_folder,
             index < scratch->conf.server_count ? "nbdsrv" : "deferd");
    snprintf(output, sizeof output, "%s.out", node);
    scratch->pids[index] = scratch_spawn(
        scratch, (const char *[]){program, "-c", "defer.conf", "-n", node, NULL}, output);
    scratch->is_away[index] = false;
}

void scratch_signal(struct scratch *scratch, const char *node, int signal)
{
    size_t index = scratch_index(scratch, node);

    if (!scratch->pids[index])
        return;
    kill(scratch->pids[index], signal);
    if (signal == SIGSTOP)
        waitid(P_PID, (id_t)scratch->pids[index], &(siginfo_t){0}, WSTOPPED | WEXITED | WNOWAIT);
    if (signal == SIGSTOP || signal == SIGCONT)
        scratch->is_away[index] = signal == SIGSTOP;
}

int scratch_wait(struct scratch *scratch, const char *node, uint64_t duration_ms)
{
    size_t index = scratch_index(scratch, node);
    uint64_t deadline_ms = os_now_ms() + duration_ms;
    int status = 0;

    while (scratch->pids[index] && waitpid(scratch->pids[index], &status, WNOHANG) == 0) {
        if (os_now_ms() >= deadline_ms)
            return -1;
        os_sleep_ms(1);
    }
    scratch->pids[index] = 0;
    scratch->is_away[index] = true;
    return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}

void scratch_kill(struct scratch *scratch, const char *node)
{
    scratch_signal(scratch, node, SIGKILL);
    scratch_wait(scratch, node, START_MS);
}

void scratch_kill_together(struct scratch *scratch, const char *nodes)
{
    for (const char *node = nodes; *node; node++)
        scratch_signal(scratch, (const char[]){*node, '\0'}, SIGSTOP);
    for (const char *node = nodes; *node; node++)
        scratch_kill(scratch, (const char[]){*node, '\0'});
}

static bool explain_exit(const struct scratch *scratch, const char *node, struct failure *failure)
{
    char name[NAME_BYTES + 8], line[800] = "";
    FILE *file;

    snprintf(name, sizeof name, "%s.out", node);
    file = fopen(scratch_path(scratch, name).text, "re");
    while (file && fgets(line, sizeof line, file))
        line[strcspn(line, "\n")] = '\0';
    if (file)
        fclose(file);
    return FAIL(failure, "node %s has stopped: %s", node, line);
}

/* Whether a client has its first choice of keeper. True for a node that has no keeper to choose. */
static bool has_best_keeper(const struct conf *conf, size_t index, const json_t *node)
{
    const struct conf_volume *volume = conf->volumes;
    const struct conf_node *client = conf_node(conf, index), *keeper;
    struct conf_coordinator coordinator;

    while (volume < conf->volumes + conf->volume_count && volume->read_only)
        volume++;
    if (client->is_server || volume == conf->volumes + conf->volume_count)
        return true;
    coordinator = conf_coordinator_of(conf, volume);
    keeper = conf_first_keeper(conf, client, &coordinator, volume->mode);
    return keeper == client || strcmp(status_json_text(node, "keeper"), keeper->name) == 0;
}

bool scratch_start_all(struct scratch *scratch, struct failure *failure)
{
    const struct conf *conf = &scratch->conf;
    uint64_t deadline_ms = os_now_ms() + START_MS;

    for (size_t i = 0; i < conf_node_count(conf); i++)
        scratch_start(scratch, conf_node(conf, i)->name);
    for (;;) {
        json_t *cluster = cluster_status_collect(&scratch->admin, NULL);
        const char *late = NULL;

        for (size_t i = 0; i < conf_node_count(conf); i++) {
            const json_t *node = status_json_find(cluster, "nodes", conf_node(conf, i)->name);

            if (strcmp(status_json_text(node, "state"), "up") != 0 ||
                !has_best_keeper(conf, i, node))
                late = conf_node(conf, i)->name;
        }
        json_decref(cluster);
        if (!late)
            return true;
        for (size_t i = 0; i < conf_node_count(conf); i++) {
            if (scratch_wait(scratch, conf_node(conf, i)->name, 0) >= 0)
                return explain_exit(scratch, conf_node(conf, i)->name, failure);
        }
        if (os_now_ms() >= deadline_ms)
            return FAIL(failure, "node %s has not come up", late);
        os_sleep_ms(POLL_MS);
    }
}

struct nbd_handle *scratch_connect(struct scratch *scratch, const char *node, const char *volume,
                                   struct failure *failure)
{
    const struct address *nbd = &conf_find_node(&scratch->conf, node)->nbd;
    struct nbd_handle *handle = nbd_create();
    char port[8];

    snprintf(port, sizeof port, "%u", nbd->port);
    if (handle && nbd_set_export_name(handle, volume) == 0 &&
        (nbd->port ? nbd_connect_tcp(handle, nbd->host, port)
                   : nbd_connect_unix(handle, nbd->host)) == 0)
        return handle;
    failure_set(failure, "cannot connect to %s: %s", node, nbd_get_error());
    nbd_close(handle);
    return NULL;
}
