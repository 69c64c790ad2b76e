"""The cost of a step in generated C: on this machine beside ONNX Runtime, and on an emulated Cortex-M4F.

    python -m benchmarks.performance.c_code speed
    python -m benchmarks.performance.c_code cortex

The first needs gcc and onnxruntime. The second needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and
qemu-system-arm.
"""

import argparse
import ctypes
import io
import re
import subprocess
import tempfile
import timeit
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn

from torch_sa import REN, SAGRUCell, SATanh, to_c

N_INPUTS, N_OUTPUTS = 12, 4
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2", "-fno-math-errno"]
CORTEX = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-ffp-contract=fast"]
BARE = ["-nostartfiles", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]

LAYOUT = """
MEMORY { flash : ORIGIN = 0, LENGTH = 4M  ram : ORIGIN = 0x20000000, LENGTH = 4M }
SECTIONS { .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > flash  .bss : { *(.bss*) *(.data*) } > ram }
"""
# With -icount shift=0 an instruction takes a nanosecond, so the board's 25 MHz clock ticks once in 40 instructions.
FIRMWARE = r"""
#include <stdint.h>
#include "controller.h"
#define REGISTER(address) (*(volatile uint32_t *)(address))
#define STEPS 200

static float y[STEPS][CONTROLLER_N_INPUTS], u[CONTROLLER_N_OUTPUTS], state[CONTROLLER_N_STATES + 1];

static void host(uint32_t request, const void *argument)
{
    __asm__ volatile("mov r0, %0; mov r1, %1; bkpt 0xab" : : "r"(request), "r"(argument) : "r0", "r1", "memory");
}

static void print(uint32_t number)
{
    char text[12] = "0000000000\n";
    for (int i = 9; i >= 0; --i, number /= 10) text[i] = (char)('0' + number % 10);
    host(4, text);
}

__attribute__((noinline)) static void measure(void)
{
    volatile uint32_t *top, *word;
    uint32_t seed = 1;
    print((uint32_t)controller_self_test());
    for (int k = 0; k < STEPS; ++k)
        for (int i = 0; i < CONTROLLER_N_INPUTS; ++i)
            y[k][i] = (float)(int32_t)(seed = seed * 1664525u + 1u) * 0x1p-30f;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (word = top - 4096; word < top; ++word) *word = 0xdeadbeefu;
    REGISTER(0xe000e014) = 0xffffff, REGISTER(0xe000e018) = 0, REGISTER(0xe000e010) = 5;
    while (!REGISTER(0xe000e018)) {}
    const uint32_t before = REGISTER(0xe000e018);
    for (int k = 0; k < STEPS; ++k) controller_step(y[k], u, state);
    const uint32_t ticks = before - REGISTER(0xe000e018);
    for (word = top - 4096; *word == 0xdeadbeefu; ++word) {}
    print((uint32_t)(top - word) * 4);
    print(ticks * 40 / STEPS);
}

void reset(void)
{
    REGISTER(0xe000ed88) |= 0xfu << 20; /* switch the FPU on */
    __asm__ volatile("dsb; isb");
    measure();
    host(0x18, (const void *)0x20026);
}

__attribute__((section(".vectors")))
const struct { uint32_t stack; void (*start)(void); } vectors = {0x20100000, reset};
"""


def network(activation, width):
    layers = nn.Linear(N_INPUTS, width), activation(), nn.Linear(width, width), activation()
    return nn.Sequential(*layers, nn.Linear(width, N_OUTPUTS))


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr}")
    return done.stdout + done.stderr


def on_cortex(controller):
    """Bytes of flash, bytes of stack as used and as stated, and instructions for each step."""
    code, gcc = to_c(controller, N_INPUTS), ["arm-none-eabi-gcc", *STRICT, *CORTEX, *BARE]
    with tempfile.TemporaryDirectory() as folder:
        code.save(folder)
        Path(folder, "main.c").write_text(FIRMWARE)
        Path(folder, "board.ld").write_text(LAYOUT)
        run(folder, *gcc, "controller.c", "-Wl,-e,controller_step", "-lm", "-o", "step.elf")
        text, data, *_ = run(folder, "arm-none-eabi-size", "step.elf").splitlines()[1].split()
        run(folder, *gcc, "main.c", "controller.c", "-Tboard.ld", "-Wl,-e,reset", "-lm", "-o", "main.elf")
        board = ["-M", "mps2-an386", "-nographic", "-nic", "none", "-semihosting", "-icount", "shift=0"]
        printed = run(folder, "qemu-system-arm", *board, "-kernel", "main.elf")
    failed, stack, instructions = map(int, re.findall(r"^\d{10}$", printed, re.M))
    stated = int(re.search(r"STACK_BYTES (\d+)", code.header)[1])
    if failed or stack > stated:
        raise RuntimeError(f"the self-test gave {failed}, and the step used {stack} bytes of a stack of {stated}")
    return int(text) + int(data), stack, stated, instructions


def cortex():
    print("| Controller | Flash | Stack used | Stack stated | Instructions |\n| --- | --- | --- | --- | --- |")
    kinds = [(width, kind) for width in (16, 64) for kind in (SATanh, nn.Tanh, nn.ReLU)]
    controllers = {f"2 x {width} {kind.__name__}": network(kind, width) for width, kind in kinds}
    controllers["Acyclic REN, 32 neurons, 8 states"] = REN(N_INPUTS, N_OUTPUTS, 32, 8, acyclic=True)
    controllers |= {f"{cell.__name__}, 16 states": cell(N_INPUTS, 16) for cell in (SAGRUCell, nn.GRUCell)}
    for name, controller in controllers.items():
        print("| {} | {:,} B | {:,} B | {:,} B | {:,} |".format(name, *on_cortex(controller)), flush=True)


def onnx_call(module, y):
    import onnxruntime

    file, options = io.BytesIO(), onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(module, (torch.from_numpy(y),), file, input_names=["y"], dynamo=False)
    session, feed = onnxruntime.InferenceSession(file.getvalue(), options, ["CPUExecutionProvider"]), {"y": y}
    return lambda: session.run(None, feed)[0]


def c_call(module, y, u):
    with tempfile.TemporaryDirectory() as folder:
        to_c(module, N_INPUTS).save(folder)
        run(folder, "gcc", *STRICT, "-shared", "-fPIC", "controller.c", "-o", "code.so", "-lm")
        step = ctypes.CDLL(str(Path(folder, "code.so"))).controller_step
    pointers = ctypes.c_void_p(y.ctypes.data), ctypes.c_void_p(u.ctypes.data)
    return lambda: step(*pointers, None)


def speed():
    """Each is called from Python. The net times are less that of a model that only copies its input."""
    print("| Activation | C | ONNX Runtime | Ratio | C, net | ONNX Runtime, net | Ratio |\n" + "| --- " * 7 + "|")
    y, u = np.float32(np.random.default_rng(0).normal(size=(1, N_INPUTS))), np.zeros((1, N_OUTPUTS), np.float32)
    copied = y.copy()
    for kind in SATanh, nn.Tanh, nn.ReLU:
        net, idle = network(kind, 64), c_call(nn.Identity(), y, copied)
        calls = c_call(net, y, u), onnx_call(net, y), idle, onnx_call(nn.Identity(), y)
        turns = [[timeit.timeit(call, number=100) / 100 * 1e6 for call in calls] for _ in range(200)]
        np.testing.assert_allclose(u, calls[1](), atol=1e-5)
        whole, calling = np.min(turns, axis=0).reshape(2, 2)
        cells = [f"{ours:.2f} µs | {theirs:.2f} µs | {theirs / ours:.1f}" for ours, theirs in (whole, whole - calling)]
        print(f"| {kind.__name__} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=["speed", "cortex"])
    torch.manual_seed(0)
    {"speed": speed, "cortex": cortex}[parser.parse_args().table]()
