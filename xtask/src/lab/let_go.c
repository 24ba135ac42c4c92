// Preloaded into the daemon, has it give up the descriptor that a real-time signal names. Its
// standard input takes that number, so nothing else can.
#include <signal.h>
#include <unistd.h>

static void let_go(int number, siginfo_t *info, void *context) {
    dup2(STDIN_FILENO, (long)info->si_value.sival_ptr);
}

__attribute__((constructor)) static void listen_for_it(void) {
    struct sigaction action = {.sa_sigaction = let_go, .sa_flags = SA_SIGINFO | SA_RESTART};
    sigaction(SIGRTMIN, &action, NULL);
}
