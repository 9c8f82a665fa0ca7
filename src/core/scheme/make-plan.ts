import { refused } from '../errors.js';
import { formatCount, LIMITS } from '../limits.js';
import { listAt } from '../rows/int-list.js';
import { type Group, type SchemeInput, select } from './budget.js';
import { Carriers } from './conflicts.js';
import { NONE, type Plan } from './plan.js';
import { PlanBuilder } from './plan-builder.js';
import type { SchemeSettings } from './settings.js';
import { pieceCount } from './split.js';

interface Layout {
  builder: PlanBuilder;
  carriers: Carriers;
  factor: number;
}

function layOutGroup({ builder, carriers, factor }: Layout, group: Group, set: number, number: number): void {
  const { point, frequency, fakePieces } = group.split;
  group.classes.forEach((classIndex, place) => {
    const members = listAt(group.of.members, classIndex);
    const pieces = pieceCount(members.length, place >= point, factor);
    const boundary = (part: number): number => Math.floor((part * members.length) / pieces);
    for (let part = 0; part < pieces; part++) {
      const piece = builder.addPiece(set, classIndex, number);
      for (let at = boundary(part); at < boundary(part + 1); at++) {
        if (carriers.carry(members[at]!)) builder.carry(members[at]!, piece);
        else builder.addRows('conflict', piece, 1);
      }
      builder.addRows('scale', piece, frequency - (boundary(part + 1) - boundary(part)));
    }
  });
  for (let fake = 0; fake < fakePieces; fake++)
    builder.addRows('group', builder.addPiece(set, NONE, number), frequency);
}

/** Steps 2 to 5: classes in, a plan out. */
export function makePlan(input: SchemeInput, settings: SchemeSettings): Plan {
  const { groups, considered, unshown, pairs, filler, addedRows } = select(input, settings);
  if (addedRows > LIMITS.addedRows) {
    const problem = `These settings would add ${formatCount(addedRows)} rows; the limit is ${formatCount(LIMITS.addedRows)}.`;
    throw refused('TOO_MANY_ADDED_ROWS', problem, 'Lower --max-overhead, or raise --alpha.');
  }
  const { byMas, memberRows } = input.classes;
  const builder = new PlanBuilder();
  const layout = { builder, carriers: new Carriers(memberRows.length), factor: Number(settings.split) };
  const kept = new Set(groups.map(({ of }) => of));
  const setOf = new Map(byMas.filter((of) => kept.has(of)).map((of) => [of, builder.addSet({ ...of, set: of.mas })]));

  groups.forEach((group, number) => layOutGroup(layout, group, setOf.get(group.of)!, number));
  for (const set of unshown) builder.addWitness(set, input.constants, pairs);
  builder.addRows('filler', NONE, filler);
  return builder.build(memberRows, { kept: groups.length, considered });
}
