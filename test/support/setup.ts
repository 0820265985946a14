import 'reflect-metadata';
import { Logger } from '@nestjs/common';
import fc from 'fast-check';

Logger.overrideLogger(false);
fc.configureGlobal({ seed: Number(process.env.SEED ?? 20_261_221) });
