#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/startup.h"

#define EXIT_USAGE 2

enum action {
    ACTION_RUN = 1,
    ACTION_PRINT_CONFIG,
    ACTION_HELP,
    ACTION_VERSION,
    ACTION_MISUSE
};

static const char usage[] =
    "Usage: objcached [-c FILE] [-o section.key=value]... [--print-config]\n"
    "\n"
    "A cache for S3-compatible storage. It runs in the foreground and logs to standard error.\n"
    "SIGTERM drains.\n"
    "\n"
    "  -c, --config FILE           read settings from FILE\n"
    "  -o, --option SETTING=VALUE  set one; this beats the environment, which beats the file\n"
    "      --print-config          show the settings in force, and where each came from\n"
    "  -h, --help                  show this help\n"
    "      --version               show the version\n"
    "\n"
    "Exit status: 0 success, 1 failure, 2 wrong usage or settings.\n"
    "\n";

static enum action parse_arguments(int argc, char **argv, struct settings_input *input)
{
    static const struct option options[] = {
        {"config", required_argument, NULL, 'c'},
        {"option", required_argument, NULL, 'o'},
        {"print-config", no_argument, NULL, ACTION_PRINT_CONFIG},
        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, ACTION_VERSION},
        {0},
    };
    const char **overrides = base_zeroed((size_t)argc * sizeof(char *));
    input->overrides = overrides;
    enum action action = ACTION_RUN;
    for (int option; (option = getopt_long(argc, argv, "c:o:h", options, NULL)) != -1;) {
        if (option == 'c')
            input->file = optarg;
        else if (option == 'o')
            overrides[input->override_count++] = optarg;
        else if (option == '?')
            return ACTION_MISUSE;
        else
            action = option == 'h' ? ACTION_HELP : (enum action)option;
    }
    if (optind == argc)
        return action;
    fprintf(stderr, "objcached: argument %d is not an option; a settings file goes after -c\n",
            optind);
    return ACTION_MISUSE;
}

static void print_lines(struct buffer *lines, const char *prefix)
{
    for (struct text rest = buffer_text(lines); rest.length;) {
        struct text line = text_split(&rest, '\n');
        fprintf(stderr, "%s%.*s\n", prefix, TEXT_FORMAT(line));
    }
    buffer_free(lines);
}

static int print(struct buffer *text)
{
    bool printed = fputs(buffer_string(text), stdout) >= 0 && fflush(stdout) == 0;
    buffer_free(text);
    return printed ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int act_on_settings(enum action action, const struct settings_input *input)
{
    static struct settings *settings;
    struct buffer faults = {0}, warnings = {0}, text = {0};
    settings = settings_load(input, &faults, &warnings);
    print_lines(&warnings, "objcached: warning: ");
    print_lines(&faults, "objcached: ");
    if (!settings)
        return EXIT_USAGE;
    log_set_level(settings->server.log_level);
    if (action == ACTION_PRINT_CONFIG) {
        settings_print(settings, &text);
        return print(&text);
    }
    bool succeeded = startup_run(settings, &faults);
    print_lines(&faults, "objcached: ");
    return succeeded ? EXIT_SUCCESS : EXIT_FAILURE;
}

int main(int argc, char **argv)
{
    static struct settings_input input;
    struct buffer text = {0};
    input.environment = environ;
    clock_tick();
    enum action action = parse_arguments(argc, argv, &input);
    switch (action) {
    case ACTION_MISUSE:
        fputs("Try 'objcached --help'.\n", stderr);
        return EXIT_USAGE;
    case ACTION_HELP:
        buffer_append_text(&text, text_of(usage));
        settings_help(&text);
        return print(&text);
    case ACTION_VERSION:
        buffer_append_text(&text, TEXT("objcached " OBJCACHED_VERSION "\n"));
        return print(&text);
    default:
        return act_on_settings(action, &input);
    }
}
