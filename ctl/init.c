#include "base/io/os.h"
#include "conf/parse.h"
#include "ctl/ctl.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* The example is a separate file, so that people can read it and tests can check it. */
__asm__(".pushsection .rodata\n"
        "example_conf: .incbin \"conf/example.conf\"\n"
        ".byte 0\n"
        ".popsection");
extern const char example_conf[] __attribute__((visibility("hidden")));

/* Never replaces a file. Returns 0 or a negative errno. */
static int create(const char *path, mode_t mode, const char *text)
{
    int result = os_make_parents(path), descriptor;

    if (result < 0)
        return result;
    descriptor = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (descriptor < 0)
        return -errno;
    if (dprintf(descriptor, "%s", text) < 0 || fsync(descriptor) != 0) {
        result = -errno;
        unlink(path);
    }
    close(descriptor);
    return result;
}

/* Returns the example with `key_file` enabled. The caller frees it. The example has that line
 * commented out, so that it is valid without a key. */
static char *make_conf(void)
{
    const char *comment = strstr(example_conf, "# key_file");
    char *text;

    ASSERT(comment && asprintf(&text, "%.*skey_file  %s", (int)(comment - example_conf),
                               example_conf, comment + strlen("# key_file")) > 0);
    return text;
}

int ctl_init(struct invocation *call)
{
    const char *folder = call->arguments[0];
    char conf_path[PATH_MAX], key_path[PATH_MAX], key[80], *text;
    struct failure failure;
    struct conf conf;
    int result;

    if (!folder[0])
        cli_misuse(&call->cli, "the folder's name is empty");
    snprintf(conf_path, sizeof conf_path, "%s/defer.conf", folder);
    snprintf(key_path, sizeof key_path, "%s/cluster.key", folder);
    if (!conf_parse(&conf, example_conf, strlen(example_conf), conf_path, &failure))
        return cli_fail(&call->cli, "the config would not work in this folder: %s", failure.text);
    conf_free(&conf);
    text = make_conf();
    result = create(conf_path, 0644, text);
    free(text);
    if (result < 0)
        return cli_fail(&call->cli, "cannot create %s: %s%s", conf_path, strerror(-result),
                        result == -EEXIST ? "; it was left as it is" : "");
    snprintf(key, sizeof key, "%016" PRIx64 "%016" PRIx64 "%016" PRIx64 "%016" PRIx64 "\n",
             os_random(), os_random(), os_random(), os_random());
    result = create(key_path, 0600, key);
    if (result < 0 && result != -EEXIST) {
        unlink(conf_path);
        return cli_fail(&call->cli, "cannot create %s: %s", key_path, strerror(-result));
    }
    text_sanitize(conf_path);
    printf("Wrote %s. In that folder, start the cluster with:\n"
           "  nbdsrv -c defer.conf &\n"
           "  deferd -c defer.conf -n a &\n"
           "  deferd -c defer.conf -n b &\n"
           "  deferctl -c defer.conf status\n",
           conf_path);
    return 0;
}
