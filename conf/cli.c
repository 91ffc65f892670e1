#include "conf/cli.h"

#include "conf/parse.h"
#include "conf/secrets.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

_Noreturn void cli_misuse(const struct cli *cli, const char *format, ...)
{
    char text[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    text_sanitize(text);
    fprintf(stderr, "%s: %s; see `%s --help`\n", cli->program, text, cli->program);
    exit(EXIT_USAGE);
}

int cli_fail(const struct cli *cli, const char *format, ...)
{
    char text[1280];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    text_sanitize(text);
    fflush(stdout);
    fprintf(stderr, "%s: error: %s\n", cli->program, text);
    return EXIT_FAILURE;
}

int cli_next(struct cli *cli, int argc, char **argv, const char *letters,
             const struct option *options)
{
    int letter;

    while ((letter = getopt_long(argc, argv, letters, options, NULL)) == 'c')
        cli->conf_path = optarg;
    if (letter == 'h')
        fputs(cli->help, stdout);
    if (letter == 'V')
        printf("%s " DEFER_VERSION "\n", cli->program);
    if (letter == 'h' || letter == 'V')
        exit(EXIT_SUCCESS);
    if (letter == ':')
        cli_misuse(cli, "%s needs a value", argv[optind - 1]);
    if (letter == '?' && optopt > 0 && optopt < 128 && argv[optind - 1][1] != '-')
        cli_misuse(cli, "there is no option -%c", optopt);
    if (letter == '?')
        cli_misuse(cli, "there is no option %s", argv[optind - 1]);
    return letter;
}

const char *cli_conf_path(const struct cli *cli)
{
    return cli->conf_path ? cli->conf_path : CONF_DEFAULT_PATH;
}

_Noreturn static void refuse(const struct cli *cli, struct conf *conf,
                             const struct failure *failure)
{
    fprintf(stderr, "%s: %s\n", cli->program, failure->text);
    conf_free(conf);
    exit(EXIT_USAGE);
}

void cli_load(const struct cli *cli, struct conf *conf)
{
    struct failure failure;

    *conf = conf_defaults();
    if (!conf_load(conf, cli_conf_path(cli), &failure))
        refuse(cli, conf, &failure);
}

void cli_load_keys(const struct cli *cli, struct conf *conf, const struct conf_node *node)
{
    const char *path = cli_conf_path(cli);
    struct failure failure;

    if ((!conf->link_keys &&
         !secrets_load_cluster(conf, path, node ? node->name : cli->program, &failure)) ||
        (node && !secrets_load_node(conf_same_node(conf, node), path, &failure)))
        refuse(cli, conf, &failure);
}

static const struct conf_node *find_this_host(const struct conf *conf, char *host, size_t capacity)
{
    gethostname(host, capacity - 1);
    if (!conf_find_node(conf, host))
        host[strcspn(host, ".")] = '\0';
    return conf_find_node(conf, host);
}

const struct conf_node *cli_find_client(const struct cli *cli, const struct conf *conf,
                                        const char *name)
{
    char host[256] = "";
    const struct conf_node *node =
        name ? conf_find_node(conf, name) : find_this_host(conf, host, sizeof host);

    if (!node || node->is_server)
        cli_misuse(cli, "the config has no client \"%s\"; name one with -n", name ? name : host);
    return node;
}

const struct conf_node *cli_find_server(const struct cli *cli, const struct conf *conf,
                                        const char *name)
{
    char host[256] = "";
    const struct conf_node *node =
        name ? conf_find_node(conf, name) : find_this_host(conf, host, sizeof host);

    if (node && node->is_server)
        return node;
    if (name)
        cli_misuse(cli, "the config has no server \"%s\"", name);
    return conf->servers;
}
