import { Piscina } from 'piscina';
import { type CipherSetup, CipherTasks } from '../../core/format/cipher/cipher-tasks.js';

const tasks = new CipherTasks(Piscina.workerData as CipherSetup);

export const seal = tasks.seal.bind(tasks);
export const open = tasks.open.bind(tasks);
