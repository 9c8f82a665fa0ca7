import { int, paddedBlock, setInt } from './memory';

/**
 * One round of CMAC for `count` messages, between two calls of AES on their `states`. A slot is three integers: the
 * offset of a message's next block, the bytes left or -1 after its last block, and its index in `tags`. A message that is
 * done gives up its state as its tag, and the others close ranks. Returns how many go on.
 */
export function advanceCmac(
  bytes: usize,
  slots: usize,
  states: usize,
  count: i32,
  lastBlockKeys: usize,
  tags: usize,
): i32 {
  let going = 0;
  for (let slot = 0; slot < count; slot++) {
    const next = int(slots, 3 * slot);
    const left = int(slots, 3 * slot + 1);
    const message = int(slots, 3 * slot + 2);
    const state = v128.load(states + 16 * slot);
    if (left < 0) {
      v128.store(tags + 16 * message, state);
      continue;
    }
    let block = v128.load(bytes + next);
    if (left == 16) block = v128.xor(block, v128.load(lastBlockKeys));
    else if (left < 16) block = v128.xor(paddedBlock(bytes + next, left, 0, 0x80), v128.load(lastBlockKeys + 16));
    v128.store(states + 16 * going, v128.xor(state, block));
    setInt(slots, 3 * going, next + 16);
    setInt(slots, 3 * going + 1, left > 16 ? left - 16 : -1);
    setInt(slots, 3 * going++ + 2, message);
  }
  return going;
}
