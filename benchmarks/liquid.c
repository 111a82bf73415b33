/* liquid-dsp as a peer: `liquid ofdm SNR_DB` or `liquid fir`. It prints samples a CPU-second, then the share of
 * packets lost. The OFDM signal has 64 subcarriers, prefix 16, uncoded QPSK and 1000-byte packets with a CRC-32. */
#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <liquid/liquid.h>

enum { PACKETS = 1000, BYTES = 1000, GAP = 200, SYMBOL = 80, BLOCK = 4096, TAPS = 32, FIR_SAMPLES = 1 << 22 };
static unsigned char sent[PACKETS][BYTES];
static int good;

static double cpu_s(void) { return (double)clock() / CLOCKS_PER_SEC; }

static int on_frame(unsigned char *header, int header_ok, unsigned char *payload, unsigned size, int payload_ok,
                    framesyncstats_s stats, void *user) {
    good += header_ok && payload_ok && !memcmp(payload, sent[(header[0] << 8 | header[1]) % PACKETS], BYTES);
    return 0;
}

static void ofdm(float snr_db) {
    float complex *x = calloc((size_t)PACKETS * 12000, sizeof *x);
    ofdmflexframegenprops_s format = {LIQUID_CRC_32, LIQUID_FEC_NONE, LIQUID_FEC_NONE, LIQUID_MODEM_QPSK};
    ofdmflexframegen generator = ofdmflexframegen_create(64, 16, 0, NULL, &format);
    size_t count = 1000;
    for (int p = 0; p < PACKETS; p++, count += GAP) {
        unsigned char header[8] = {p >> 8, p & 255};
        for (int i = 0; i < BYTES; i++) sent[p][i] = rand();
        ofdmflexframegen_assemble(generator, header, sent[p], BYTES);
        for (int last = 0; !last; count += SYMBOL) last = ofdmflexframegen_write(generator, x + count, SYMBOL);
    }
    count += 2 * BLOCK;
    float sigma = powf(10, -snr_db / 20) / sqrtf(2);
    for (size_t i = 0; i < count; i++) x[i] = x[i] * cexp(I * 2e-3 * i) + sigma * (randnf() + I * randnf());

    ofdmflexframesync receiver = ofdmflexframesync_create(64, 16, 0, NULL, on_frame, NULL);
    double start = cpu_s();
    for (size_t i = 0; i + BLOCK <= count; i += BLOCK) ofdmflexframesync_execute(receiver, x + i, BLOCK);
    printf("%f %f\n", count / (cpu_s() - start), 1 - (double)good / PACKETS);
}

static void fir(void) {
    float complex *x = malloc(2 * FIR_SAMPLES * sizeof *x), taps[TAPS];
    for (int i = 0; i < 2 * FIR_SAMPLES; i++) x[i] = randnf() + I * randnf();
    memcpy(taps, x, sizeof taps);
    firfilt_cccf filter = firfilt_cccf_create(taps, TAPS);
    double start = cpu_s();
    firfilt_cccf_execute_block(filter, x, FIR_SAMPLES, x + FIR_SAMPLES);
    printf("%f 0\n", FIR_SAMPLES / (cpu_s() - start));
}

int main(int argc, char **argv) {
    if (argc == 3 && !strcmp(argv[1], "ofdm")) ofdm(atof(argv[2]));
    else fir();
    return 0;
}
