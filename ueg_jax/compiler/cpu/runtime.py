"""What joins a kernel to XLA: a handler for its foreign function interface, which shares tasks among its threads.

The structures below are the leading fields of those in XLA's `xla/ffi/api/c_api.h`, version 0.3. XLA only ever appends
to them, and refuses a handler whose version it no longer serves.
"""

import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

from ueg_jax._once import once
from ueg_jax.compiler import unstable
from ueg_jax.compiler.cpu.machine import this_machine

_RUNTIME = """
%List = type {i64, ptr, i64, ptr, ptr}                    ; 2: length, 4: buffers
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List}     ; 1: extension, 2: api, 3: context, 5: operands, 6: results
%Buffer = type {i64, ptr, i32, ptr}                       ; 3: data
%Extension = type {i64, i32, ptr, ptr}                    ; 1: kind, 3: metadata
%Version = type {i64, ptr, i32, i32}                      ; 2: major, 3: minor
%Metadata = type {i64, %Version}
%Api = type {i64, ptr, %Version, ptr, [13 x ptr]}         ; 4: functions
%Request = type {i64, ptr, ptr, ptr, ptr}                 ; its size, no extension, and a function's arguments

; Ours. 0: kernel, 1: tasks, 2: tasks begun, 3: tasks done, 4: reference count, 5: addresses of the buffers
%Job = type {ptr, i64, i64, i64, i64, [0 x ptr]}

declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @sched_yield()

; Call XLA's function number %which. True if it succeeded.
define internal i1 @ask(ptr %api, i64 %which, i64 %size, ptr %first, ptr %second, ptr %third) {
  %request = alloca %Request
  %r0 = insertvalue %Request zeroinitializer, i64 %size, 0
  %r2 = insertvalue %Request %r0, ptr %first, 2
  %r3 = insertvalue %Request %r2, ptr %second, 3
  %r4 = insertvalue %Request %r3, ptr %third, 4
  store %Request %r4, ptr %request
  %function_at = getelementptr %Api, ptr %api, i64 0, i32 4, i64 %which
  %function = load ptr, ptr %function_at
  %error = call ptr %function(ptr %request)
  %is_error_destroy = icmp eq i64 %which, 2               ; which returns nothing
  %no_error = icmp eq ptr %error, null
  %fine = or i1 %no_error, %is_error_destroy
  br i1 %fine, label %succeeded, label %failed
succeeded:
  ret i1 true
failed:
  call i1 @ask(ptr %api, i64 2, i64 24, ptr %error, ptr null, ptr null)
  ret i1 false
}

; Copy the address of each buffer in a list, which is not empty, and return where the next one goes.
define internal ptr @copy_addresses(ptr %list, ptr %start) {
entry:
  %length_at = getelementptr %List, ptr %list, i64 0, i32 2
  %length = load i64, ptr %length_at
  %buffers_at = getelementptr %List, ptr %list, i64 0, i32 4
  %buffers = load ptr, ptr %buffers_at
  br label %copy
copy:
  %k = phi i64 [0, %entry], [%next, %copy]
  %buffer_at = getelementptr ptr, ptr %buffers, i64 %k
  %buffer = load ptr, ptr %buffer_at
  %data_at = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data_at
  %target = getelementptr ptr, ptr %start, i64 %k
  store ptr %data, ptr %target
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %length
  br i1 %more, label %copy, label %done
done:
  %end = getelementptr ptr, ptr %start, i64 %length
  ret ptr %end
}

; Take tasks until all are begun.
define internal void @work(ptr %job) {
entry:
  %kernel = load ptr, ptr %job
  %tasks_at = getelementptr %Job, ptr %job, i64 0, i32 1
  %tasks = load i64, ptr %tasks_at
  %begun_at = getelementptr %Job, ptr %job, i64 0, i32 2
  %done_at = getelementptr %Job, ptr %job, i64 0, i32 3
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 5
  br label %take
take:
  %task = atomicrmw add ptr %begun_at, i64 1 seq_cst
  %exists = icmp slt i64 %task, %tasks
  br i1 %exists, label %run, label %done
run:
  call void %kernel(ptr %buffers, i64 %task)
  atomicrmw add ptr %done_at, i64 1 seq_cst
  br label %take
done:
  ret void
}

; The last thread to release a job frees it. That can be a helper which starts after the handler has returned.
define internal void @release(ptr %job) {
  %references_at = getelementptr %Job, ptr %job, i64 0, i32 4
  %references = atomicrmw sub ptr %references_at, i64 1 seq_cst
  %is_last = icmp eq i64 %references, 1
  br i1 %is_last, label %last, label %done
last:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}

define internal void @help(ptr %job) {
  call void @work(ptr %job)
  call void @release(ptr %job)
  ret void
}

; Ask XLA's pool for helpers, until %wanted threads or all of the pool's are at work. Without a pool there are none.
define internal void @recruit(ptr %frame, ptr %job, i64 %wanted) {
entry:
  %pool_at = alloca i64
  store i64 1, ptr %pool_at
  %api_at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api_at
  %context_at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load ptr, ptr %context_at
  %references_at = getelementptr %Job, ptr %job, i64 0, i32 4
  call i1 @ask(ptr %api, i64 12, i64 32, ptr %context, ptr %pool_at, ptr null)             ; ThreadPool_NumThreads
  %pool = load i64, ptr %pool_at
  br label %check
check:
  %threads = phi i64 [1, %entry], [%one_more, %schedule]
  %is_wanted = icmp slt i64 %threads, %wanted
  %is_there = icmp slt i64 %threads, %pool
  %may_add = and i1 %is_wanted, %is_there
  br i1 %may_add, label %schedule, label %done
schedule:
  %one_more = add i64 %threads, 1
  atomicrmw add ptr %references_at, i64 1 seq_cst
  %scheduled = call i1 @ask(ptr %api, i64 11, i64 40, ptr %context, ptr @help, ptr %job)   ; ThreadPool_Schedule
  br i1 %scheduled, label %check, label %refused
refused:
  call void @release(ptr %job)
  br label %done
done:
  ret void
}

; Run all tasks of a kernel. Its first operand starts with the number of tasks and of the threads worth waking.
define internal void @execute(ptr %frame, ptr %kernel, ptr %prepare, i64 %buffer_count) {
entry:
  %words = add i64 %buffer_count, 5
  %job = call ptr @calloc(i64 %words, i64 8)
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 5
  %operands = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %after_operands = call ptr @copy_addresses(ptr %operands, ptr %buffers)
  call ptr @copy_addresses(ptr %results, ptr %after_operands)
  call void %prepare(ptr %buffers)
  %plan = load ptr, ptr %buffers
  %counts = load <2 x i32>, ptr %plan, align 4
  %wide_counts = sext <2 x i32> %counts to <2 x i64>
  %tasks = extractelement <2 x i64> %wide_counts, i32 0
  %threads = extractelement <2 x i64> %wide_counts, i32 1
  store ptr %kernel, ptr %job
  %tasks_at = getelementptr %Job, ptr %job, i64 0, i32 1
  store i64 %tasks, ptr %tasks_at
  %done_at = getelementptr %Job, ptr %job, i64 0, i32 3
  %references_at = getelementptr %Job, ptr %job, i64 0, i32 4
  store i64 1, ptr %references_at
  call void @recruit(ptr %frame, ptr %job, i64 %threads)
  call void @work(ptr %job)
  br label %check
check:                                                    ; only tasks that are running are waited for
  %done = load atomic i64, ptr %done_at seq_cst, align 8
  %all_done = icmp eq i64 %done, %tasks
  br i1 %all_done, label %finished, label %wait
wait:
  call i32 @sched_yield()
  br label %check
finished:
  call void @release(ptr %job)
  ret void
}

; XLA calls a handler once with an extension of kind 1, to ask for the version that it was written for.
define void @handle(ptr %frame, ptr %kernel, ptr %prepare, i64 %buffer_count) {
  %extension_at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension_at
  %has_none = icmp eq ptr %extension, null
  br i1 %has_none, label %run, label %inspect
inspect:
  %kind_at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %kind = load i32, ptr %kind_at
  %asks_version = icmp eq i32 %kind, 1
  br i1 %asks_version, label %answer, label %run
answer:
  %metadata_at = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata_at
  %version_at = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  store %Version {i64 24, ptr null, i32 0, i32 3}, ptr %version_at
  ret void
run:
  call void @execute(ptr %frame, ptr %kernel, ptr %prepare, i64 %buffer_count)
  ret void
}
"""

_HANDLER = """
declare void @handle(ptr, ptr, ptr, i64)

define ptr @handler(ptr %frame) {{
  call void @handle(ptr %frame, ptr @kernel, ptr @prepare, i64 {buffer_count})
  ret ptr null
}}
"""

_LOCK = threading.Lock()
_CALLS: dict[str, Callable[..., Sequence[Any]]] = {}
_SOURCES: dict[str, tuple[str, int]] = {}


@once
def start() -> int:
    """Compile the part that all kernels share, and return its address."""
    return this_machine().load(_RUNTIME, "handle")


def register(assembly: str, buffer_count: int) -> Callable[..., Sequence[Any]]:
    """Compile a module that defines @prepare(buffers) and @kernel(buffers, task), and make it a call of JAX.

    The call is named after its code, so it is the same in every process, as JAX's compilation cache needs.
    """
    source = assembly, buffer_count
    assembly += _HANDLER.format(buffer_count=buffer_count)
    name = "ueg_kernel_" + hashlib.sha256(assembly.encode()).hexdigest()[:24]
    with _LOCK:
        if name not in _CALLS:
            _CALLS[name] = unstable.define_call(name, this_machine().load(assembly, "handler", handle=start()))
            _SOURCES[name] = source
        return _CALLS[name]


def source_of(name: str) -> tuple[str, int]:
    """The arguments with which another process can `register` the call of this name."""
    return _SOURCES[name]
