#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

int unit(const char *text) {
    int sum = 0;
    for (size_t i = 0; i < strlen(text); i++)
        sum += text[i] * i;
    return sum;
}
